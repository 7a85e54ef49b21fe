# 4dvar with fewer loops: torchassim.FourDVarFast.
defaults:
  - 4dvar

_target_: torchassim.FourDVarFast
inner_loops: 8
tolerance: 2.0
coarsening: 1.3
