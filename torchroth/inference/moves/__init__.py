"""One Markov move a file; each leaves the posterior invariant."""
