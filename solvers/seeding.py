"""Reproducible random numbers, for stored models and jobs that must draw the same ones again."""

import numpy as np


def frozen_stream(seed: int, *more: int) -> np.random.RandomState:
    """Return a generator seeded by all the arguments, with the same stream in any numpy version.

    numpy promises that for `RandomState`, but not for `default_rng`.
    """
    return np.random.RandomState([part for n in (seed, *more) for part in divmod(n, 2**32)])
