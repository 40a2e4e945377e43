# Two simulated groups: false alarms when their means agree, and a planted bump when they do not.
name: groups
quick: false # a few seconds' worth, to check that it runs; the figures mean nothing
replicates:
  same: 40
  unequal: 10 # the same mean, but one group is small and varies twice as much
  round: 10 # the same mean, a circle, so that rotation is open
  bump: 10
group_size: 15
bump_height: 0.2 # in radii
predicted_replicates: 2 # of the bump replicates, those against which new shapes are fitted
new_shapes: 20
sampler: { kind: gibbs, chains: 1, warmup: 20, draws: 16 }
