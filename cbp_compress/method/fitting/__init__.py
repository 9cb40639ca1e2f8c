"""What is solved before training: the layers fitted one by one, and the choice of their bits."""
