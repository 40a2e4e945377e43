# Fits the coins in scikit-image's sample photograph, and under cells/ two groups of simulated cells.
name: demo
quick: false # one row of coins, few cells and a very short run, to check that it works
