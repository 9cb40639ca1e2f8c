"""The six stages, and what only they use."""
