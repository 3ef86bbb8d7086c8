"""How far one step of a fit may take the sources of one scene."""

import numpy as np

from aztecfilt.fitting.local_model import LocalModel
from aztecfilt.fitting.neighbours import marked
from aztecfilt.fitting.normal_equations import Linearized
from aztecfilt.fitting.sources import EXTENT, FLUX, GAUSSIAN, POSITION, WIDEST, within_limits
from aztecfilt.model.geometry import FWHM_PER_SIGMA
from aztecfilt.model.images import Floats, Mask

# A model is near enough to linear over a move of this share of its FWHM, or of its variance.
_LINEAR_SHIFT, _LINEAR_GROWTH = 0.3, 0.7
# True weights hold only within that range of where they were taken, so steps there are this short.
_UNEVEN_SHARE = 0.45
# An edge adds to χ² what ρ knows nothing of, so a source spreads over one by this factor at a time.
_GROWTH_AT_GAP = 1.3
_MERGED = 0.3  # FWHM; sources that came closer would trade flux without end
_RIGID = 1e3  # the curvature that holds an extent at its limit, over its own


class Limits:
    """Unless the scene is fitted `alone`, another may show what in this one has merged or gone."""

    def __init__(self, model: LocalModel, alone: bool) -> None:
        self._model, self._beam, self._alone = model, model.scene.beam, alone
        self._start, widths = model.sources.values, model.sources.widths(self._beam)
        widest = np.maximum(model.scene.room(model.sources), _GROWTH_AT_GAP * widths)
        self._widest = np.minimum(
            widest[:, None] ** 2 - 1, [model.scene.correlation.widest_seen, WIDEST]
        )
        # [source, 3, 3]: projects onto the changes of extent that have met a limit.
        self._walls = np.zeros((len(model.sources), 3, 3))

    def stiffened(self, scene: Linearized) -> Floats:
        """The blocks, with curvature added at the limits, and where a faint source has none."""
        own, blocks = scene.first == scene.second, scene.blocks
        which = scene.first[own]
        variance = (self._beam.extent + self._model.sources.extent[which])[:, ::2].mean(axis=1)
        added = np.zeros((len(which), GAUSSIAN, GAUSSIAN))
        added[:, POSITION, POSITION] = np.eye(2) / (FWHM_PER_SIGMA**2 * variance[:, None, None])
        if blocks.shape[1] == GAUSSIAN:
            curvature = np.trace(blocks[own, EXTENT, EXTENT], axis1=1, axis2=2)[:, None, None]
            added[:, EXTENT, EXTENT] = _RIGID * curvature * self._walls[which]
            added[:, EXTENT, EXTENT] += np.eye(3) / (2 * variance[:, None, None]) ** 2
        blocks[own] += added[:, : blocks.shape[1], : blocks.shape[1]]
        return blocks

    def linear_share(self, change: Floats) -> Floats:
        """The share of each source's change that one step may make."""
        extent = self._model.sources.extent
        length = self._beam.widened_distance(change[:, 1], change[:, 2], extent) / _LINEAR_SHIFT
        if change[:, EXTENT].any():
            (xx, xy, yy), (a, b, c) = (self._beam.extent + extent).T, change[:, EXTENT].T
            area = xx * yy - xy**2
            # The rms sum of the eigenvalues of the change, relative to the whole covariance.
            square = ((yy * a - 2 * xy * b + xx * c) / area) ** 2 - 2 * (a * c - b**2) / area
            length = np.maximum(length, np.sqrt(np.abs(square)) / _LINEAR_GROWTH)
        length[self._model.uneven] /= _UNEVEN_SHARE
        return 1 / np.maximum(length, 1)

    def blocked(self, change: Floats) -> Mask:
        """The sources that this would take off the searched area, or onto a neighbour."""
        sources, links = self._model.sources, self._model.links
        moved = sources.shifted(change[:, 1], change[:, 2])
        blocked = ~self._model.scene.allows(moved.x, moved.y)
        uneven = self._model.uneven
        dx, dy = (moved.values - self._start)[uneven, POSITION].T
        blocked[uneven] |= self._beam.widened_distance(dx, dy, moved.extent[uneven]) > _LINEAR_SHIFT
        if self._alone:
            before, after = (
                self._beam.distance(*(each.values[links.first] - each.values[links.second]).T[1:3])
                for each in (sources, moved)
            )
            merging = after < np.minimum(before, _MERGED)
            blocked |= marked(len(moved), np.append(links.first[merging], links.second[merging]))
        return blocked & change[:, POSITION].any(axis=1)

    def vanishing(self, change: Floats) -> Mask:
        """The sources that this would turn negative, or positive, though they are free to move.

        A pair of opposite signs can imitate a slope, and would grow without bound.
        """
        amplitude = self._model.sources.amplitude
        return (
            (amplitude * (amplitude + change[:, 0]) < 0) & (self._model.counts > FLUX) & self._alone
        )

    def kept_within(self, values: Floats) -> Floats:
        """The values with their extents inside the limits. One that was not is held there."""
        if self._model.count < GAUSSIAN:
            return values
        extent = within_limits(values[:, EXTENT], self._beam, self._widest)
        normal = (values[:, EXTENT] - extent) * [1, 2, 1]
        length = np.linalg.norm(normal, axis=1)
        # Rounding can leave an extent just outside.
        met = length > 1e-9
        normal = normal[met] / length[met, None]
        self._walls[met] += normal[:, :, None] * normal[:, None, :]
        values[met, EXTENT] = extent[met]
        return values
