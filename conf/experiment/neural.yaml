# A small CNN learns outlines from images, once through a Roth decoder and once as a polygon.
name: neural
quick: false # a few seconds' worth, to check that it runs; the figures mean nothing
image_size: 32
train_images: 6000
test_images: 500
occluded_share: 0.5 # of the training images
repeats: 3 # trainings of each head, from different weights and batches
steps: 1200
batch_size: 32
vertices: 48
degrees: [1, 4, 16, 64]
learning_rate:
  roth: 0.003
  polygon: 0.003
