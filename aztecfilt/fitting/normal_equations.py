"""JᵀWJ and JᵀW r of several scenes together, as one sparse system in the free parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from aztecfilt.fitting.neighbours import sums_by
from aztecfilt.fitting.parameters import Free
from aztecfilt.model.images import Floats, Integers, Mask

_LEAST_CURVATURE = 1e-200  # This is small, but the variance that it implies does not overflow.


@dataclass(frozen=True, eq=False)
class Linearized:
    """One scene's χ² to second order in the first few of its sources' values.

    `gradient` is JᵀW r, as [source, value]. `blocks` is JᵀWJ between the sources `first` and
    `second`, as [pair, value, value]. Each pair comes once, and each source is paired with itself.
    """

    gradient: Floats
    first: Integers
    second: Integers
    blocks: Floats


def _in_basis(blocks: Floats, basis: Floats) -> Floats:
    """BᵀMB of each block M. Most fits have the identity for B, and skip that costly product."""
    return blocks if np.array_equal(basis, np.eye(len(basis))) else basis.T @ blocks @ basis


class NormalEquations:
    """The equations for the `active` parameters.

    `numbers` gives each row's parameter, and `rows` gives each parameter's row, or -1 if it is not
    active. Each parameter is counted in units of the error that it would have alone, so `matrix`
    has a unit diagonal. `sharpness` is one over that error.
    """

    def __init__(self, scenes: Sequence[Linearized], free: Sequence[Free], active: Mask) -> None:
        self.numbers = np.flatnonzero(active)
        self._length = len(active)
        count = len(self.numbers)
        self.rows = np.append(np.where(active, np.cumsum(active) - 1, -1), -1)
        gradient = np.zeros(count)
        parts = []
        for scene, own in zip(scenes, free, strict=True):
            rows = self.rows[own.numbers]
            used = (rows >= 0).any(axis=0)
            rows = rows[:, used].astype(np.int32)
            basis = own.basis[: scene.gradient.shape[1], used]
            # Inactive parameters have row -1, and fall in an extra first bin that is dropped.
            sums = np.bincount(rows.ravel() + 1, (scene.gradient @ basis).ravel(), count + 1)
            gradient += sums[1:]
            # Every block goes in with its transpose, so a source's own goes in by halves.
            half = np.where(scene.first == scene.second, 0.5, 1)[:, None, None]
            size = rows.shape[1]
            blocks = _in_basis(scene.blocks, basis) * half
            i = rows[scene.first].repeat(size)
            j = np.tile(rows[scene.second], size).ravel()
            kept = np.flatnonzero((i >= 0) & (j >= 0))
            parts.append((i.take(kept), j.take(kept), blocks.take(kept)))
        i, j, entries = (np.concatenate(each) for each in zip(*parts, strict=True))
        diagonal = 2 * np.bincount(i, entries * (i == j), count)
        # ρ is only a fit, and can leave a parameter with no curvature. That one is held still.
        is_curved = diagonal > _LEAST_CURVATURE
        self.sharpness = np.sqrt(np.where(is_curved, diagonal, _LEAST_CURVATURE))
        scale = is_curved / self.sharpness
        self.gradient = gradient * scale
        entries *= scale.take(i) * scale.take(j)
        places = (np.concatenate([i, j]), np.concatenate([j, i]))
        self.matrix = sparse.csc_array((np.concatenate([entries, entries]), places), (count, count))
        columns = np.repeat(np.arange(count), np.diff(self.matrix.indptr))
        self._diagonal = np.flatnonzero(self.matrix.indices == columns)
        self.matrix.data[self._diagonal] = 1

    def inverse(self, damping: Floats | float) -> Callable[[Floats], Floats]:
        """A function that multiplies by the inverse of the matrix plus `damping` · I."""
        self.matrix.data[self._diagonal] = 1 + damping
        factors = splu(self.matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        self.matrix.data[self._diagonal] = 1
        return factors.solve

    def as_step(self, solution: Floats) -> Floats:
        """A solution in every parameter's own unit, with 0 for those that are not active."""
        step = np.zeros(self._length)
        step[self.numbers] = solution / self.sharpness
        return step

    @cached_property
    def groups(self) -> Integers:
        """A number for each row. Rows of different numbers do not depend on each other."""
        return sparse.csgraph.connected_components(self.matrix.T, connection="strong")[1]

    def gains(self, solution: Floats) -> Floats:
        """The χ² that these moves would remove from each of the `groups`, if all were linear."""
        return sums_by(self.groups, solution * (2 * self.gradient - self.matrix @ solution))
