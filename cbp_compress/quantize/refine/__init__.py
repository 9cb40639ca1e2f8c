"""Gradient steps on a block, a stage, the last blocks or the whole network."""
