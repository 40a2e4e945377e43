# All shapes in one joint posterior. A single shape is fitted alone.
kind: population
