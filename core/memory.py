"""Hints to glibc's allocator. Elsewhere they do nothing."""

import ctypes
import sys

import numpy as np


def keep_freed_blocks() -> None:
    """glibc gives memory back to the system unless it has seen a batch half as large freed, so
    every chunk and body would be faulted in afresh. This shows it the largest that it heeds."""
    np.empty(31 << 20, np.uint8)


def release_freed_blocks() -> None:
    """Give them back, before work on arrays that are too large to take their place."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
