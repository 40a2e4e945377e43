# Error and coverage on moons and stars whose truth is known, beside a two-stage pipeline.
name: simulation
quick: false # a few seconds' worth, to check that it runs; the figures mean nothing
parts: [alignment, orientations, recovery]
sampler: { kind: gibbs, chains: 2, warmup: 40, draws: 60 }

# recovery: each factor varies in turn, while the others stay at the baseline
families: [moon, star]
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

# alignment: turned, scaled and shuffled copies of one shape
cases: [asymmetric, near_circle, star, mirrored, kept_scale]
copies: 40
