"""scipy's hooks and the public methods."""
