"""The run folder: its settings, its stages, their gates, and the summary."""
