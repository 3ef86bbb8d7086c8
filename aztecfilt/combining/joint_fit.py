"""Points that have one position, and an amplitude in each band.

The gradient comes from each band's exact residual. The normal matrix is the sum of the bands' own,
so a sharp band fixes the positions, and a wide one then has only its amplitudes to share out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from aztecfilt.combining.bands import BandView
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.sources.components import POINT, Sources, gradients
from aztecfilt.sources.coupling import own_blocks, shared_blocks
from aztecfilt.sources.neighbours import pairs

_WEAKEST_COUPLING = 0.03  # |ρ| under which a pair is left out of the matrix
_RIDGE = 1e-4  # keeps the matrix regular, for sources that no band can tell apart
# In the sharpest FWHM: the longest step, and the rms of a weak prior that steadies a faint source.
_LONGEST_STEP, _LOOSEST_POSITION = 0.2, 0.5
_DAMPING = 0.02  # makes up for the couplings that are left out, which would let a crowd overshoot
_MOST_NEIGHBOURS = 12  # beyond which an error no longer grows


@dataclass(frozen=True, eq=False)
class JointFit:
    """`amplitude` is [source, band], in each scene's unit. `fwhm` is the sharpest, in pixels."""

    views: Sequence[BandView]
    fwhm: float
    x: Floats
    y: Floats
    amplitude: Floats

    def __len__(self) -> int:
        return len(self.x)

    def changed(self, kept: Mask, x: Floats, y: Floats) -> "JointFit":
        """With only the sources `kept`, and new ones of no flux yet."""
        amplitude = np.vstack([self.amplitude[kept], np.zeros((len(x), len(self.views)))])
        return JointFit(
            self.views, self.fwhm, np.append(self.x[kept], x), np.append(self.y[kept], y), amplitude
        )

    @cached_property
    def in_bands(self) -> list[tuple[Mask, Sources]]:
        return [
            view.points(self.x, self.y, own)
            for view, own in zip(self.views, self.amplitude.T, strict=True)
        ]

    @cached_property
    def present(self) -> Mask:
        """[source, band]."""
        return np.column_stack([present for present, _ in self.in_bands])

    @cached_property
    def residuals(self) -> list[Floats]:
        return [
            view.scene.residual(points)
            for view, (_, points) in zip(self.views, self.in_bands, strict=True)
        ]

    @property
    def disturbed(self) -> Mask:
        bands = zip(self.views, self.in_bands, self.residuals, strict=True)
        return np.any([view.disturbed(points, left) for view, (_, points), left in bands], axis=0)

    @cached_property
    def _lone_errors(self) -> Floats:
        errors = np.ones(self.amplitude.shape)
        for band, (view, (present, points)) in enumerate(
            zip(self.views, self.in_bands, strict=True)
        ):
            errors[present, band] = view.scene.error(points)
        return errors

    @property
    def _width(self) -> int:
        """A source's parameters: x and y, then each band's amplitude over its lone error."""
        return 2 + len(self.views)

    def _slopes(self, band: int) -> tuple[Floats, Integers]:
        """[source, 3, 3] from (amplitude, x, y) to the band's parameters, and their slots."""
        present = self.present[:, band]
        snr = (self.amplitude / self._lone_errors)[present, band]
        slopes = np.zeros((len(snr), POINT, POINT))
        slopes[:, 0, 0], slopes[:, 1:, 1:] = 1, snr[:, None, None] * self.views[band].jacobian
        return slopes, self._width * np.flatnonzero(present)[:, None] + np.array([2 + band, 0, 1])

    @cached_property
    def _normal(self) -> sparse.csr_array:
        prior = np.full(self._width, _RIDGE)
        prior[:2] = (_LOOSEST_POSITION * self.fwhm) ** -2
        total = sparse.diags_array(np.tile(prior, len(self)))
        for band, (view, (_, points)) in enumerate(zip(self.views, self.in_bands, strict=True)):
            if not len(points):
                continue
            scene, (slopes, slots) = view.scene, self._slopes(band)
            first, second, _ = pairs(
                points.x, points.y, scene.beam, scene.response.range_of(_WEAKEST_COUPLING)
            )
            shared = shared_blocks(scene, points, first, second, POINT, quick=False)
            blocks = np.concatenate([own_blocks(scene, points, POINT), shared])
            first, second = (np.append(np.arange(len(points)), ends) for ends in (first, second))
            blocks = slopes[first].mT @ blocks @ slopes[second]
            rows, columns = np.broadcast_arrays(slots[first][:, :, None], slots[second][:, None, :])
            total = total + sparse.coo_array(
                (blocks.ravel(), (rows.ravel(), columns.ravel())), total.shape
            )
        return sparse.csr_array(total)

    def step(self) -> tuple["JointFit", float]:
        """One step of Gauss and Newton's method, and its largest move in errors."""
        if not len(self):
            return self, 0.0
        target = np.zeros(len(self) * self._width)
        for band, (view, (_, points)) in enumerate(zip(self.views, self.in_bands, strict=True)):
            pull = gradients(points.overlaps(self.residuals[band], 1), POINT)
            pull /= (view.scene.error(points) * view.scene.depth(points) ** 2)[:, None]
            slopes, slots = self._slopes(band)
            target[slots] += np.einsum("nij,ni->nj", slopes, pull)
        diagonal = self._normal.diagonal()
        move = spsolve(
            sparse.csc_array(self._normal + sparse.diags_array(_DAMPING * diagonal)), target
        )
        size, move = float(np.abs(move * np.sqrt(diagonal)).max()), move.reshape(len(self), -1)
        dx, dy = move[:, :2].T / np.maximum(
            np.hypot(*move[:, :2].T) / (_LONGEST_STEP * self.fwhm), 1
        )
        amplitude = self.amplitude + move[:, 2:] * self._lone_errors
        # A source stays in the bands that it has, or its fit would jump.
        moved = JointFit(self.views, self.fwhm, self.x + dx, self.y + dy, amplitude)
        free = (moved.present == self.present).all(axis=1)
        if not free.all():
            moved = JointFit(
                self.views, self.fwhm, self.x + free * dx, self.y + free * dy, amplitude
            )
        return moved, size

    def refined(self, steps: int, settled: float) -> "JointFit":
        fit = self
        for _ in range(steps):
            fit, size = fit.step()
            if size < settled:
                break
        return fit

    @cached_property
    def errors(self) -> tuple[Floats, Floats]:
        """Of the amplitudes, and of x and y, with the most strongly coupled neighbours free."""
        width, variances = self._width, np.empty((len(self), self._width))
        if not len(self):
            return variances[:, 2:], variances[:, :2]
        blocks = sparse.bsr_array(self._normal, blocksize=(width, width))
        blocks.sort_indices()
        own = np.repeat(np.arange(len(self)), np.diff(blocks.indptr))
        keys, stored = (
            own * len(self) + blocks.indices,
            np.concatenate([blocks.data, np.zeros((1, width, width))]),
        )
        coupling = np.where(
            own == blocks.indices, np.inf, np.abs(blocks.data[:, 2:, 2:]).max(axis=(1, 2))
        )
        for index in range(len(self)):
            row = slice(blocks.indptr[index], blocks.indptr[index + 1])
            members = blocks.indices[row][
                np.argsort(-coupling[row])[: _MOST_NEIGHBOURS + 1]
            ].astype(int)
            wanted = members[:, None] * len(self) + members
            found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            local = stored[np.where(keys[found] == wanted, found, -1)].swapaxes(1, 2)
            variances[index] = np.linalg.inv(local.reshape(len(members) * width, -1)).diagonal()[
                :width
            ]
        errors = np.sqrt(np.abs(variances))
        return errors[:, 2:] * self._lone_errors, errors[:, :2]
