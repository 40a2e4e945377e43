# Yeast cells from clicks and unaided, beside scikit-image's watershed and active_contour.
name: yeast
data: null # a folder of NAME_image.* with NAME_labels.*; docs/results.md names public sources
click_error: 0.1 # a click's standard deviation about the true centre, in radii
