# @package _global_
# Herlin et al.'s twin experiment: five frames, clean and in noise.
defaults:
  - override /method: 4dvar_pseudo_image

experiment:
  _target_: torchassim.experiments.herlin.HerlinTwin
  settled: 0
  seeds: 1
  noise: 0.3333

simulation:
  flow: box
  tracer: dye
  height: 128
  width: 128
  frames: 5
  speed: 3.0
  noise: 0.0
