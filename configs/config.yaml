defaults:
  - method: 4dvar
  - prior: spectral
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

input: null
output: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}
overwrite: false
resume: false
start: null
stop: null
stride: 1
pairs: null
times: null
variable: null
select: {}
mask: null
ignore: null
missing: null
missing_index: null
remove_still: true
roi: null
pixel_size: null
dt: null
y_axis: down
spacing: 1
probes: null
truth: null
forecast: 0
fill: false
export: []
device: auto
seed: 0

# What is filmed when there is no input.
simulation:
  _target_: torchassim.experiments.simulation.Simulation
  flow: turbulence
  tracer: particles
  height: 128
  width: 128
  frames: 8
  speed: 1.5
  noise: 3.0
  vortices: 5
  random_walk: 0.2
  particle_size: null
  particle_density: 0.06
  crossing: 0.0
  glare: 0.0

hydra:
  # The command makes the result folder, and .hydra/ in it, once the input has passed its checks.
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
    name: torchassim
    chdir: false
  help:
    template: |
      torchassim: the velocity of a fluid over time, from images of it.

        torchassim                                  a simulated flow, scored against its truth
        torchassim input=frames/ output=result/     your frames; nothing else needs setting
        torchassim input=frames/ method=4dvar_fast  in half the time
        torchassim input=frames/ method=wenkf       a filter, frame by frame
        torchassim input=frames/ method=pf          follow each vortex, into vortices.csv
        torchassim input=frames/ prior=learned      a network that knows 2D turbulence
        torchassim input=piv_results/               clean velocity fields, and fill their holes
        torchassim input=frames/ +method.dynamics._target_=my_module.MyModel
        torchassim experiment=beyou_turbulence      a paper's comparison, as figures and a table
        torchassim --multirun input=run1,run2 method=4dvar,4dvar_fast hydra/launcher=joblib
        torchassim --config-path result/.hydra --config-name config output=again/
        torchrun --nproc-per-node 2 -m torchassim input=frames/ output=result/

        input                a folder, glob or file: images, multi-page TIFF, video, NetCDF, .npy;
                             or velocities as .flo, NetCDF, or OpenPIV's or PIVlab's text
        output               the result folder; overwrite=true replaces a result in it
        resume               true goes on with a run in that folder that was stopped
        start, stop, stride  which frames, as a Python slice
        pairs                true for double-frame PIV; names that end in A and B say so too
        times                even, to pass over gaps in the numbering and the input's own times
        variable             the NetCDF variable; +select.DIM=INDEX picks along other dimensions
        mask                 an image or a variable, black or 0 where there is no fluid
        method.walls         no_slip, slip or none at the mask's edge; left alone, the data decide
        ignore, missing      an image that is black, or a value, where the fluid cannot be seen
        missing_index        the same for an index, or a list of them, of a palette image
        remove_still         false keeps a background that stands still
        roi                  the region of interest: [LEFT,TOP,WIDTH,HEIGHT], in pixels
        pixel_size, dt       metres per pixel, and seconds per frame
        y_axis               down or up: which way y and v point in an image
        spacing              keep every n-th pixel in the result
        probes               a CSV file of time,x,y,u,v,std: velocities measured at points
        truth                known velocities to score against: NetCDF, .npy or .flo
        forecast             also write this many steps after the last frame, into forecast.nc
        fill                 true also writes the frames with their gaps filled, into filled.nc
        export               [flo,openpiv]: also write the flow in those tools' files
        device               auto, cpu, cuda or cuda:N

      The result folder gets flow.nc and report.html, which says whether to trust it.
      docs/usage.md explains every key, and docs/batch.md long runs and many runs.

      Choices:
      $APP_CONFIG_GROUPS
      Every key, with its default. A method's null is chosen from the data.

      $CONFIG
