# Two simulated groups: false alarms when their means agree, and a planted bump when they do not.
name: groups
quick: false # a few seconds' worth, to check that it runs; the figures mean nothing
replicates:
  same: 25
  unequal: 20 # the same mean, but one group is small and varies twice as much
  dishes: 25 # four to a group, which vary as much as the shapes in them
  round: 10 # these three are the same about a circle, with groups of one size
  round_unequal: 10
  round_dishes: 10
  bump: 10
group_size: 16
bump_height: 0.2 # in radii
predicted_replicates: 2 # of the bump replicates, those against which new shapes are fitted
new_shapes: 20
sampler: { kind: gibbs, chains: 4, warmup: 100, draws: null }
