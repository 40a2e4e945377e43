# The quick mode: the posterior mode, with approximate bands.
kind: map
