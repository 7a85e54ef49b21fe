# @package _global_
# Cuzol and Mémin's five random-walking vortices. The keys under `method` set the filters.
defaults:
  - override /method: pf

experiment:
  _target_: torchassim.experiments.cuzol.FiveVortices
  settled: 0
  seeds: 3

# As in the paper, the filters know the number of vortices and the size of the random walk.
method:
  vortices: ${simulation.vortices}
  sources: 0
  samples: 500
  random_walk: ${simulation.random_walk}

simulation:
  flow: vortices
  height: 128
  width: 128
  frames: 101
  speed: 3.5
  noise: 12.0
  random_walk: 0.15
