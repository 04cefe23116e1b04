"""`Keyed` against a plain dict, and what a merge shares with the state before it."""

import tracemalloc

import numpy as np
import pytest

from rowfit.core.batch import Batch
from rowfit.core.spellings import Spellings
from rowfit.solvers.accumulators.keyed import Keyed
from rowfit.solvers.accumulators.level_sums import LevelSums
from rowfit.solvers.problem import Problem


@pytest.mark.parametrize("width", [1, 40, 3000])
def test_merges_of_any_size_agree_with_a_dict_and_leave_older_values_alone(width):
    rng, keyed, expected, versions = np.random.default_rng(width), Keyed.none(2, width), {}, []
    for size in [3, 0, 60_000 // width, *rng.integers(0, 4, 60), 500, 1, 2]:
        keys = np.unique(rng.integers(-3, 3 + 300 // int(width**0.5), (size, 2)), axis=0)
        values = rng.normal(size=(len(keys), width))
        keyed, places = keyed.merged_at(Keyed.of(keys, values))
        for key, row in zip(map(tuple, keys.tolist()), values, strict=True):
            expected[key] = expected.get(key, 0) + row
        assert keyed.find(keys).tolist() == places.tolist()
        versions.append((keyed, dict(expected)))
    for keyed, expected in versions[::7]:
        assert list(map(tuple, keyed.keys.tolist())) == list(expected)
        np.testing.assert_array_equal(keyed.values, list(expected.values()))
        np.testing.assert_array_equal(keyed.row(len(keyed) - 1), keyed.values[-1])
    assert keyed.find(np.array([[9999, 0]])).tolist() == [-1]


def test_a_small_batch_copies_little_of_many_levels():
    problem = Problem(1, effects=((0,), (1,)))

    def sums_of(workers):
        keys, spellings = Spellings.of([f"worker {n}" for n in workers])
        rows = np.random.default_rng(0).normal(size=(2, len(keys), 1))
        sides = {"effect0": keys, "effect1": keys % 50}
        return LevelSums.of(Batch(*rows, sides=sides, spellings=spellings), problem)

    sums = sums_of(range(100_000)).merge(sums_of([-1]), problem)
    batches = [sums_of([*range(n, 100_000, 20_000), -n]) for n in range(2, 80)]
    tracemalloc.start()
    for batch in batches:
        before, _ = tracemalloc.get_traced_memory()
        tracemalloc.reset_peak()
        sums = sums.merge(batch, problem)
        assert tracemalloc.get_traced_memory()[1] - before < sums.nbytes / 40
    tracemalloc.stop()
    assert sums.spellings.texts(sums.levels[0].keys[-2:, 0]) == ["worker -78", "worker -79"]
