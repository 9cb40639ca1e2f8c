"""Silencing other libraries' warnings."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_warnings(log_level: int = logging.WARNING) -> Iterator[None]:
    """torch warns through both modules. Logs up to `log_level` are dropped."""
    before = logging.root.manager.disable
    logging.disable(log_level)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
