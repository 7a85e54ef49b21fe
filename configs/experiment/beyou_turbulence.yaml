# @package _global_
# Beyou et al.'s comparison on turbulence. The keys under `method` set the filters.
defaults:
  - override /method: wenkf

experiment:
  _target_: torchassim.experiments.beyou.BeyouTurbulence
  settled: 10
  seeds: 1

simulation:
  height: 192
  width: 192
  frames: 40
  noise: 12.0
