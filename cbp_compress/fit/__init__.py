"""The fit: levels and scales for one layer after another, and then for each block."""
