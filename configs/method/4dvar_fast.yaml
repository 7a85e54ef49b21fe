# 4dvar with fewer loops: torchassim.FourDVarFast.
defaults:
  - 4dvar

_target_: torchassim.FourDVarFast
