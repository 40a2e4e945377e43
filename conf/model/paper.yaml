# The population of the paper's section 6: a learnt mean and covariance for each level.
kind: paper
