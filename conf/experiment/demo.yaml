# Finds and fits the coins in scikit-image's sample photograph, and writes the usual results.
name: demo
quick: false # one row of coins and a very short run, to check that it works
