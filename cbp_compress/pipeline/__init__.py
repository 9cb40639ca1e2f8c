"""The six stages, and the one function that runs them."""
