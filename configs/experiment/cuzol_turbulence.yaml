# @package _global_
# Cuzol and Mémin's 100 vortices in turbulence, against the model run freely.
defaults:
  - override /method: pf

experiment:
  _target_: torchassim.experiments.cuzol.Turbulence
  settled: 1
  seeds: 1

method:
  vortices: 100
  sources: 0
  samples: 1000

simulation:
  height: 256
  width: 256
  frames: 30
