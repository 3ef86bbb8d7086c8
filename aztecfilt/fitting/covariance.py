"""The covariance of a fit's parameters, from its normal equations."""

import numpy as np
from scipy import sparse

from aztecfilt.fitting.normal_equations import NormalEquations
from aztecfilt.fitting.sources import EXTENT
from aztecfilt.model.images import Floats, Integers

# Sources that no map could tell apart get errors 100 times the usual, not infinite ones.
RIDGE = 1e-4
# A neighbour that is coupled by less than this adds a thousandth to an error, and so do those
# whose parameters lie beyond so many of more strongly coupled ones.
WEAKEST_COUPLING, _MOST_OTHERS = 0.04, 60
_STACK_CELLS = 1 << 19


def amplitude_variance(covariance: Floats) -> Floats:
    """From that of each source's values, with its extent held."""
    variance, wide = covariance[:, 0, 0].copy(), covariance[:, EXTENT, EXTENT].any(axis=(1, 2))
    shared = covariance[wide, EXTENT, :1]
    variance[wide] -= (shared.mT @ np.linalg.solve(covariance[wide, EXTENT, EXTENT], shared))[
        :, 0, 0
    ]
    return np.abs(variance)


class Covariance:
    """Parameters are asked for by their numbers. One that is fixed has no variance."""

    def __init__(self, equations: NormalEquations) -> None:
        self._equations = equations
        self._errors = np.append(1 / equations.sharpness, 0)

    def _rows(self, numbers: Integers) -> Integers:
        return self._equations.rows[np.minimum(numbers, len(self._equations.rows) - 1)]

    def of(self, numbers: Integers) -> Floats:
        """[i, j] for a few parameters, with all the others free."""
        rows = self._rows(numbers)
        units = 1.0 * (np.arange(len(self._errors) - 1)[:, None] == rows)
        inverse = self._equations.inverse(RIDGE**2)(units)[rows]
        return inverse * np.outer(self._errors[rows], self._errors[rows])

    def of_each(self, numbers: Integers) -> Floats:
        """[source, i, j] for `numbers` as [source, i], with the others around each one free.

        The whole inverse would cost the square of their count.
        """
        rows, size = self._rows(numbers), numbers.shape[1]
        result = np.zeros((len(rows), size, size))
        if not (rows >= 0).any():
            return result
        # Columns that no source has would only make the matrices larger.
        used = np.flatnonzero((rows >= 0).any(axis=0))
        members = np.hstack([rows[:, used], self._others(rows)])
        lengths = len(used) + (members[:, len(used) :] >= 0).sum(axis=1)
        lengths[(rows < 0).all(axis=1)] = 0
        for length in np.unique(lengths[lengths > 0]):
            these = np.flatnonzero(lengths == length)
            for some in np.array_split(these, 1 + len(these) * length**2 // _STACK_CELLS):
                units = np.eye(length, len(used))
                inverse = np.linalg.solve(self._submatrices(members[some, :length]), units)
                result[np.ix_(some, used, used)] = inverse[:, : len(used)]
        errors = self._errors[rows]
        return result * errors[:, :, None] * errors[:, None, :]

    def _others(self, rows: Integers) -> Integers:
        """[source, n]: the rows of its neighbours, the most strongly coupled first, and then -1."""
        matrix, present = self._equations.matrix, rows >= 0
        owner, counts = np.nonzero(present)[0], present.sum(axis=1)
        owned = sparse.csr_array(
            (np.ones(len(owner)), (owner, rows[present])), (len(rows), matrix.shape[0])
        )
        coupling = (owned @ matrix.power(2) @ owned.T).tocoo()
        strong = (coupling.data > WEAKEST_COUPLING**2) & (coupling.row != coupling.col)
        source, other = coupling.row[strong], coupling.col[strong]
        order = np.lexsort((-coupling.data[strong], source))
        source, other = source[order], other[order]
        ends = np.cumsum(counts[other])
        starts = ends - counts[other]
        starts -= starts[np.searchsorted(source, source)]
        fits = starts + counts[other] <= _MOST_OTHERS
        source, other, starts = source[fits], other[fits], starts[fits]
        result, (pair, column) = np.full((len(rows), _MOST_OTHERS), -1), np.nonzero(present[other])
        place = starts[pair] + (np.cumsum(present, axis=1) - 1)[other[pair], column]
        result[source[pair], place] = rows[other[pair], column]
        return result

    def _submatrices(self, members: Integers) -> Floats:
        i, j = np.broadcast_arrays(members[:, :, None], members[:, None, :])
        wanted, blocks = (i > j) & (j >= 0), np.zeros(i.shape)
        if wanted.any():
            blocks[wanted] = self._equations.matrix[i[wanted], j[wanted]]
        return blocks + blocks.mT + (1 + RIDGE) * np.eye(members.shape[1])
