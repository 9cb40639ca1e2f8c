"""One source for each kind of input."""
