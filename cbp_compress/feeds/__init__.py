"""The batches that a model is fitted to, as tensors on the device."""
