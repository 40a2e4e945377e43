"""Other programs' outline files, one format a module."""
