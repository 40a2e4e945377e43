# Each shape alone, with no alignment and no central shape.
kind: independent
