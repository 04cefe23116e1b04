"""Random numbers that a stored model or job can count on."""

import numpy as np


def frozen_stream(seed: int, *more: int) -> np.random.RandomState:
    """numpy promises never to change this generator's stream, unlike that of `default_rng`."""
    return np.random.RandomState([part for n in (seed, *more) for part in divmod(n, 2**32)])
