# Draws a sheet of shapes from the priors in force. It takes priors.* and model.symmetry.
name: prior
columns: 8
