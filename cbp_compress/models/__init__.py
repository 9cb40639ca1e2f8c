"""From a user's checkpoint to a float model."""
