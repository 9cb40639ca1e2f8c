"""From a torch module to plain numpy data: the graph, and tensors of a few bits."""
