"""The batch of shapes that readers give and fits take."""
