# The default kernel.
kind: gibbs
