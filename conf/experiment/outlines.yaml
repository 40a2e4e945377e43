# Real outlines: how closely they are followed, and how well they are classified, completed and
# clustered, beside Fourier recipes.
name: outlines
tables: [] # shape,x,y,group, with each shape's rows in boundary order
parts: [fits, classes, clusters]
missing: 0.25 # of the boundary of each shape that is completed
