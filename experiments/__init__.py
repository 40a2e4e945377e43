"""The simulation study, case studies and benchmarks."""
