"""The inverse of the fluxes' normal matrix, from overlapping blocks of neighbours.

Each block answers only for the sources in its core (restricted additive Schwarz; Cai & Sarkis
1999), so the cost grows as the number of sources does.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from aztecfilt.model.images import Floats, Integers

_MOST_IN_CORE = 96  # sources
_MOST_IN_MARGIN = 300  # sources, of which the nearest are taken
_MARGIN = 3.0  # FWHM around a core, within which its neighbours join its block


@dataclass(frozen=True, eq=False)
class _Block:
    """One block of the matrix. Its `members` are rows, and begin with those of its `core`."""

    core: Integers
    members: Integers
    matrix: Floats


class Blocks:
    """A matrix, cut into blocks. `places` gives each row's position in FWHM, as [row, 2]."""

    def __init__(self, matrix: sparse.csc_array, places: Floats) -> None:
        self._blocks = []
        tree = cKDTree(places)
        self._count = len(places)
        for core in _cores(places, np.arange(len(places))):
            near = cKDTree(places[core]).sparse_distance_matrix(
                tree, _MARGIN, output_type="ndarray"
            )
            # The neighbours, each once, from the nearest on.
            others = near["j"][np.argsort(near["v"], kind="stable")]
            others = others[np.sort(np.unique(others, return_index=True)[1])]
            members = np.append(core, others[~np.isin(others, core)][:_MOST_IN_MARGIN])
            dense = matrix[:, members][members].toarray().astype(np.float32)
            self._blocks.append(_Block(core, members, dense))

    def inverse(self, added: Floats) -> sparse.csr_array:
        """An approximate inverse of the matrix, with `added` on its diagonal."""
        rows = []
        columns = []
        values = []
        for block in self._blocks:
            matrix = block.matrix + np.diag(added[block.members])
            values.append(np.linalg.solve(matrix, np.eye(len(matrix), len(block.core))).T.ravel())
            rows.append(block.core.repeat(len(matrix)))
            columns.append(np.tile(block.members, len(block.core)))
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(values), places), (self._count,) * 2)


def _cores(places: Floats, rows: Integers) -> Iterator[Integers]:
    """Halve the rows along their longer side, again and again, until each part is small enough."""
    if len(rows) <= _MOST_IN_CORE:
        yield rows
        return
    along = places[rows, np.ptp(places[rows], axis=0).argmax()]
    for half in np.array_split(rows[np.argsort(along, kind="stable")], 2):
        yield from _cores(places, half)
