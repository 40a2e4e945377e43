"""The random shape process and the model that is fitted."""
