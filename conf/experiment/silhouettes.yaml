# Cross-validated classification of MPEG-7 silhouettes, beside pyefd with the nearest neighbour.
name: silhouettes
quick: false # a few seconds' worth, to check that it runs; the figures mean nothing
data: null # bin/MPEG7.npz from the source of fdasrsf, or a table shape,x,y,group in boundary order
mpeg7_classes: [0, 6, 12, 18, 24, 30, 36, 42, 48, 54, 60] # the rows to take from MPEG7.npz
most_groups: 1000
most_per_group: 1000
folds: 5
missing: 0.25 # of each boundary, in the second test
mirror: true
sampler: { kind: gibbs, chains: 4, warmup: 100, draws: null }
