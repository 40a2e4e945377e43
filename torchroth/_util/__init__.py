"""Small tools that know nothing of shapes."""
