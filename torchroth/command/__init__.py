"""The parts of the command line: its arguments, its jobs and its messages."""
