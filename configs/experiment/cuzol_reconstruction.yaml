# @package _global_
# Cuzol and Mémin's test on frames with no truth: 15 vortices, against the model run freely.
defaults:
  - override /method: pf

experiment:
  _target_: torchassim.experiments.cuzol.Reconstruction
  settled: 0
  seeds: 1

method:
  vortices: 15

simulation:
  height: 192
  width: 192
  frames: 20
