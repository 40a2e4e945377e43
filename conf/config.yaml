defaults:
  - _self_
  - library_defaults # model.*, priors.*, sampler.* and image.*, registered in __init__.py
  - model: population
  - priors: default
  - sampler: gibbs
  - experiment: null
  - override hydra/help: torchroth
  - override hydra/job_logging: stdout

input: null # a file, folder or glob, or a list of them
output: null # the result folder; by default a new one under outputs/ or multirun/
population: null # a result folder: fit the input against its population
overwrite: false # replace the results of a different run
export: [] # any of imagej, geojson, labels, tps, efd; or all
report: true # write the figures and report.html
progress: true
seed: 0
device: auto

# The arguments of torchroth.read.
kind: auto
centres: null
labels: null
examples: null
landmarks: null
pixel_size: null
noise: null
covariates: null
metadata: null
folders: null
exclude: null
channel: null
page: null
background: null
columns:
  { shape: null, x: null, y: null, group: null, angle: null, image: null, tracer: null, missing: null,
    replicate: null }
sheet: null
encoding: null
decimal: null

hydra:
  job:
    name: torchroth
  job_logging:
    root:
      level: WARNING
  # Hydra would write here before the folder has been checked for another run's results.
  output_subdir: null
  # Microseconds keep apart runs that start together.
  run:
    dir: ${torchroth.folder:${output},outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}}
  sweep:
    dir: ${torchroth.folder:${output},multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}}
    subdir: ${hydra.job.num}
