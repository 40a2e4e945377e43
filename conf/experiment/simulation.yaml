# Error and coverage on moons and stars whose truth is known, beside a two-stage pipeline.
name: simulation
quick: false # a few seconds' worth, to check that it runs; the figures mean nothing
parts: [alignment, quantiles, orientations, process, recovery]
sampler: { kind: gibbs, chains: 4, warmup: 100, draws: null }

# recovery: each factor varies in turn, while the others stay at the baseline
families: [moon, star]
paper: true # whether model=paper is fitted too
replicates: 2 # populations of each family
baseline:
  noise: 0.03 # in radii
  points: 60 # on a whole outline
  gap: 0.0 # the share of its boundary that every second shape lacks
  shapes: 12
vary:
  noise: [0.01, 0.03, 0.08]
  points: [25, 60, 150]
  gap: [0.1, 0.25, 0.4]
  shapes: [4, 12, 30]

# orientations: sparse clouds at the baseline's noise, fitted alone with and without normals
sparse_points: [10, 20, 40]
sparse_shapes: 16 # of each family
angle_noise: 10 # degrees

# process: as many shapes again, with the true process as the prior and with the default
process_points: 12

# quantiles: populations of exact traces
quantile_shapes: [30, 300]
repeats: 3 # of each small population, and of each case of alignment

# alignment: turned, scaled and shuffled copies of one shape
cases: [asymmetric, near_circle, star, mirrored, kept_scale]
copies: 40
