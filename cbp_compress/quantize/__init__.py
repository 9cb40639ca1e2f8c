"""From a float model to one whose weights are on their levels: the passes, and the driver that runs them."""
