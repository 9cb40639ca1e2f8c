"""Bits for a size: what each width costs in loss, and the best choice within the bytes."""
