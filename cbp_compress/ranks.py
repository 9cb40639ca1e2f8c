"""This process's place under torchrun, known without importing torch."""

import os


def is_distributed() -> bool:
    return os.environ.get("WORLD_SIZE", "1") != "1"


def is_leader() -> bool:
    """Only the first rank writes and prints."""
    return not is_distributed() or os.environ.get("RANK", "0") == "0"
