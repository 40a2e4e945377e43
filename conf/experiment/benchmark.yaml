# Speed and memory, each beside its rival in the same run. Use an idle machine.
name: benchmark
quick: false # a few seconds' worth, to check that it runs; the figures mean nothing
parts: [mixing, colony, scaling, traffic, memory]
points: 200 # in each simulated cloud
rounds: 3 # of colony and threads, whose two sides take turns. They give medians

# mixing: effective draws a second, of lone clouds against Pyro's NUTS, and of a population's
# central shape against sampler=paper
clouds: 64
paper_seconds: 40 # of sampling, at most
nuts_seconds: 35 # of sampling: for one at a time, and again for plated
nuts_shapes: 2 # run one at a time
nuts_plate: 8 # run together

# colony: a picture NAME_image.tif, with NAME_labels.tif beside it to place the clicks
data: null

# scaling: this many shapes, then ten times the shapes, then ten times the points
scaling_shapes: 32
scaling_sweeps: 30

# memory
memory_shapes: 10000

# The parts below run only if named in parts.

# release and karcher: beside an earlier release, and beside fdasrsf
baseline: null # the python of an environment that has them
tables: [] # of outlines, each fitted as a population

# threads: this many masks, and as many clouds
thread_shapes: 400

# masks: the whole command on a tenth as many, and then on this many
masks: 100000

# registration: this many outlines, and then ten times as many
registration_shapes: 100

# homology: each NAME.csv of tables, judged by NAME_landmarks.csv
karcher_points: 0 # if more, fdasrsf's Karcher mean is found too, at this many points
