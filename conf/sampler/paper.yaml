# The paper's plain sweep, which mixes more slowly.
kind: paper
