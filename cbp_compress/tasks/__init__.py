"""For each kind of model, how its outputs are held against those of the float model."""
