# What a few examples add to detection, and what `labels` does to good and to rough masks.
name: aids
data: null # a folder of NAME_image.* with NAME_labels.*; docs/results.md names public sources
parts: [examples, labels]
examples: 5 # outlines taken at random from the reference masks
damage: 0.15 # how far masks are eroded, dilated and jittered, in median radii
