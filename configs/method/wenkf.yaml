# The keys are the fields of torchassim.WEnKF: those of enkf, and one more.
defaults:
  - enkf
  - _self_

_target_: torchassim.WEnKF
tempering: true
