"""Compiled versions of the loops over a table's rows. `warm_loops.py` says when they are used.

The signatures are given, so each loop is compiled once, on import, whatever the arrays' layout.
"""

from __future__ import annotations

import numpy as np
from numba import types

from rowfit.core.batch import Floats, Ints
from rowfit.solvers.linalg.compiled import compiled_now, given

_SLICE = 512  # rows; their differences from the centres stay in the first-level cache
_INTS, _FLOATS = types.int64[::1], types.float64[:, ::1]


@compiled_now(given(types.int64, 2), _INTS, _INTS, _INTS, _INTS)
def number_cells(codes: Ints, levels: Ints, cell: Ints, first_row: Ints, rows: Ints) -> int:
    """Number the combinations of levels as they first occur, and return how many there are.

    `codes` is categories × rows. This fills each row's `cell`, and each cell's `first_row` and
    count of `rows`. It returns −1 if those two arrays are too short.
    """
    numbers = np.full(levels.prod(), -1)
    count = 0
    for start in range(0, len(cell), _SLICE):
        some = cell[start : start + _SLICE]
        some[:] = 0
        for j in range(len(levels)):
            size = levels[j]
            column = np.ascontiguousarray(codes[j, start : start + _SLICE])
            for i in range(len(some)):
                some[i] = some[i] * size + column[i]
        for i in range(len(some)):
            combination = np.uint64(some[i])
            if numbers[combination] < 0:
                if count == len(rows):
                    return -1
                numbers[combination] = count
                first_row[count], rows[count] = start + i, 0
                count += 1
            some[i] = numbers[combination]
            rows[np.uint64(some[i])] += 1
    return count


@compiled_now(*[given(types.float64, 2)] * 2, given(types.float64, 1), _INTS, *[_FLOATS] * 3)
def add_scatter(
    A: Floats, b: Floats, w: Floats, cell: Ints, centres: Floats, G: Floats, sums: Floats
) -> None:
    """Add EᵀWE to the upper triangle of G, and each cell's sums of WE to `sums`.

    E is the rows [A b] less their cell's centre. `centres` and `sums` are columns × cells. An
    empty `w` stands for equal weights, and an empty `cell` for a single cell.
    """
    (m, p), q = A.shape, len(G)
    E = np.empty((q, _SLICE))
    WE = np.empty((q, _SLICE)) if len(w) else E
    for start in range(0, m, _SLICE):
        size = min(_SLICE, m - start)
        cells, weights = cell[start : start + size], np.ascontiguousarray(w[start : start + size])
        for j in range(q):
            column = A[start : start + size, j] if j < p else b[start : start + size, j - p]
            x = np.ascontiguousarray(column)
            e, we, centre, total = E[j], WE[j], centres[j], sums[j]
            if len(cell):
                for i in range(size):
                    e[i] = x[i] - centre[np.uint64(cells[i])]
            else:
                only_centre = centre[0]
                for i in range(size):
                    e[i] = x[i] - only_centre
            for i in range(len(weights)):
                we[i] = e[i] * weights[i]
            if len(cell):
                for i in range(size):
                    total[np.uint64(cells[i])] += we[i]
            else:
                summed = 0.0
                for i in range(size):
                    summed += we[i]
                total[0] += summed
            for k in range(j + 1):
                other, product = E[k], 0.0
                for i in range(size):
                    product += other[i] * we[i]
                G[k, j] += product
