"""The C runtime's sources, shipped as data."""
