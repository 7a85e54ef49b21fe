# The keys are the fields of torchassim.ParticleFilter: those of vortex_fit, and these.
defaults:
  - vortex_fit
  - _self_

_target_: torchassim.ParticleFilter
samples: 1000
proposal: guided
region: 2.0
random_walk: null
circulation_change: null
radius_change: null
substeps: null
directions: null
between: 0
