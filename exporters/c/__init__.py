"""The C runtime: its sources, shipped as data, and the Python that builds and calls it."""
