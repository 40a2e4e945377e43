"""The model of record, in Pyro."""
