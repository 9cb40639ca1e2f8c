"""One file for each kind of output: what is kept of it, its figures, and its verdict. Only the loss needs torch."""
