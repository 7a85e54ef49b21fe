# @package _global_
# Papadakis and Mémin's smoothing of velocities that were measured in noisy turbulence.
defaults:
  - override /method: 4dvar_motion

experiment:
  _target_: torchassim.experiments.papadakis.PapadakisSmoothing
  settled: 0
  seeds: 1

simulation:
  height: 192
  width: 192
  frames: 30
  noise: 25.0
