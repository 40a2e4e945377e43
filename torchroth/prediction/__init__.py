"""New shapes against a stored population."""
