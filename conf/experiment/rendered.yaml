# Whether the bands hold the true boundary of rendered cells.
name: rendered
side: 5 # cells in each row and column of a picture
cases: # radius and blur in pixels; noise as a share of the contrast
  - { boundary: falling, radius: 12, blur: 0.7, noise: 0.02 }
  - { boundary: falling, radius: 12, blur: 1.0, noise: 0.1 }
  - { boundary: falling, radius: 12, blur: 2.0, noise: 0.05 }
  - { boundary: falling, radius: 12, blur: 1.5, noise: 0.3 }
  - { boundary: rising, radius: 30, blur: 1.5, noise: 0.1 }
  - { boundary: rising, radius: 4, blur: 0.7, noise: 0.05 }
  - { boundary: bright_ridge, radius: 12, blur: 1.0, noise: 0.05 }
  - { boundary: dark_ridge, radius: 12, blur: 1.5, noise: 0.1 }
