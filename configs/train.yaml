defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

input: null
variable: null
output: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}
overwrite: false
resume: false
start_from: null
runs: 450
side: 176
validation: 0.06
steps: 10000
batch: 16
learning_rate: 0.003
checkpoint_every: 500
workers: null
device: auto
seed: 0

hydra:
  run:
    dir: .
  output_subdir: null
  sweep:
    dir: ${output}
    subdir: ${hydra.job.num}
  callbacks:
    sweep:
      _target_: torchassim.run.sweep.SweepStart
  job:
    name: torchassim-train
    chdir: false
  help:
    template: |
      torchassim-train: weights for prior=learned.

        torchassim-train output=mine/                    on simulated turbulence
        torchassim-train input=fields.nc output=mine/    on your own velocity fields
        torchassim-train output=mine/ resume=true        go on after a stop, with the same keys
        torchassim-train -cp mine/.hydra output=again/   repeat it
        torchassim input=frames/ prior=learned prior.weights=mine/prior.pt

      docs/learning.md explains every key. Their defaults:

      $CONFIG
