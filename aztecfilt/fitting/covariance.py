"""The covariance of a fit's parameters, from its normal equations."""

import numpy as np
from scipy import sparse

from aztecfilt.fitting.normal_equations import NormalEquations
from aztecfilt.fitting.sources import EXTENT
from aztecfilt.model.images import Floats, Integers

# Sources that no map could tell apart get errors 100 times the usual, not infinite ones.
RIDGE = 1e-4
# A neighbour that is coupled by less than this adds only a thousandth to an error.
WEAKEST_COUPLING = 0.04
# A source's errors allow for this many of its neighbours' parameters, the most strongly coupled.
_MOST_OTHERS = 60
_STACK_CELLS = 1 << 19  # matrix elements that are inverted at a time


def amplitude_variance(covariance: Floats) -> Floats:
    """The variance of each source's amplitude with its extent held, from [source, 6, 6]."""
    variance = covariance[:, 0, 0].copy()
    wide = covariance[:, EXTENT, EXTENT].any(axis=(1, 2))
    shared = covariance[wide, EXTENT, :1]
    from_extent = shared.mT @ np.linalg.solve(covariance[wide, EXTENT, EXTENT], shared)
    variance[wide] -= from_extent[:, 0, 0]
    return np.abs(variance)


class Covariance:
    """Parameters are asked for by their numbers. One that is fixed has no variance."""

    def __init__(self, equations: NormalEquations) -> None:
        self._equations = equations
        self._errors = np.append(1 / equations.sharpness, 0)

    def _rows(self, numbers: Integers) -> Integers:
        return self._equations.rows[np.minimum(numbers, len(self._equations.rows) - 1)]

    def of(self, numbers: Integers) -> Floats:
        """The covariance matrix of a few parameters, with all the others free."""
        rows = self._rows(numbers)
        units = (np.arange(len(self._errors) - 1)[:, None] == rows).astype(float)
        inverse = self._equations.inverse(RIDGE**2)(units)[rows]
        return inverse * np.outer(self._errors[rows], self._errors[rows])

    def of_each(self, numbers: Integers) -> Floats:
        """Each source's covariance as [source, i, j], for `numbers` as [source, i].

        Only its neighbours are free, since the whole inverse would cost the square of their count.
        """
        rows = self._rows(numbers)
        size = numbers.shape[1]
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
        """The rows of each source's neighbours, most strongly coupled first and padded with -1."""
        matrix = self._equations.matrix
        present = rows >= 0
        owner = np.nonzero(present)[0]
        counts = present.sum(axis=1)
        owned = sparse.csr_array(
            (np.ones(len(owner)), (owner, rows[present])), (len(rows), matrix.shape[0])
        )
        coupling = (owned @ matrix.power(2) @ owned.T).tocoo()
        strong = (coupling.data > WEAKEST_COUPLING**2) & (coupling.row != coupling.col)
        source = coupling.row[strong]
        other = coupling.col[strong]
        order = np.lexsort((-coupling.data[strong], source))
        source = source[order]
        other = other[order]
        # Where each neighbour's rows start in its source's list.
        ends = np.cumsum(counts[other])
        starts = ends - counts[other]
        starts -= starts[np.searchsorted(source, source)]
        has_room = starts + counts[other] <= _MOST_OTHERS
        source = source[has_room]
        other = other[has_room]
        starts = starts[has_room]
        result = np.full((len(rows), _MOST_OTHERS), -1)
        pair, column = np.nonzero(present[other])
        place = starts[pair] + (np.cumsum(present, axis=1) - 1)[other[pair], column]
        result[source[pair], place] = rows[other[pair], column]
        return result

    def _submatrices(self, members: Integers) -> Floats:
        i, j = np.broadcast_arrays(members[:, :, None], members[:, None, :])
        wanted = (i > j) & (j >= 0)
        blocks = np.zeros(i.shape)
        if wanted.any():
            blocks[wanted] = self._equations.matrix[i[wanted], j[wanted]]
        return blocks + blocks.mT + (1 + RIDGE) * np.eye(members.shape[1])
