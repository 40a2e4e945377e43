# Simulation-based calibration of whole fits: where the truth ranks among each one's draws.
name: calibration
cases: [traces, clouds, sparse, gaps, populations]
shapes: 100 # of each case of lone shapes
populations: 10
members: 20 # of each population; every fourth is broken
