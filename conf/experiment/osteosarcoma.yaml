# The effect of two drugs on the shape of osteosarcoma cells.
name: osteosarcoma
quick: false # a few seconds' worth, to check that it runs; the figures mean nothing
data: null # a table of traced outlines, shape,x,y,group; by default the cells in geomstats
line: dunn # of the cells in geomstats: dunn or dlm8
most_per_group: 1000
mirror: true # a cell on a slide has no handedness
max_points: 400
sampler: { kind: gibbs, chains: 4, warmup: 100, draws: null }
report: true
