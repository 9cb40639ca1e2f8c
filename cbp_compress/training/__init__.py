"""Backpropagation after the fit: the trainer, its loss and its batches; synthetic inputs."""
