"""One layer at a time, by regression and the solver."""
