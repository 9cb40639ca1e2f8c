"""A traced network: its layers as matrices, its blocks and its streams."""
