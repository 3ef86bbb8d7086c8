"""How far one step of a fit may take the sources of one scene."""

import numpy as np

from aztecfilt.fitting.local_model import LocalModel
from aztecfilt.fitting.neighbours import marked
from aztecfilt.fitting.normal_equations import Linearized
from aztecfilt.fitting.sources import (
    EXTENT,
    FLUX,
    GAUSSIAN,
    POSITION,
    WIDEST,
    Sources,
    within_limits,
)
from aztecfilt.model.geometry import FWHM_PER_SIGMA
from aztecfilt.model.images import Floats, Mask

# A model is nearly linear over a move of this share of its FWHM,
_LINEAR_SHIFT = 0.3
# and over a change of this share of its variance.
_LINEAR_GROWTH = 0.7
# True weights hold only near where they were computed, so a source that uses them takes steps of
# this share of the usual length.
_UNEVEN_SHARE = 0.45
# ρ does not describe an edge's effect on χ², so a source at one widens by at most this factor in
# each cycle.
_GROWTH_AT_GAP = 1.3
_MERGED = 0.3  # FWHM. Sources that came closer would trade flux without end.
_RIGID = 1e3  # An extent is held at its limit by this many times its own curvature.


class Limits:
    """The limits on the sources of one `LocalModel`.

    Sources are kept from merging or changing sign only if the scene is fitted `alone`. In a joint
    fit, another scene may tell them apart or show them.
    """

    def __init__(self, model: LocalModel, alone: bool) -> None:
        self._model = model
        self._beam = model.scene.beam
        self._alone = alone
        self._start = model.sources.values
        widths = model.sources.widths(self._beam)
        widest = np.maximum(model.scene.room(model.sources), _GROWTH_AT_GAP * widths)
        self._widest = np.minimum(
            widest[:, None] ** 2 - 1, [model.scene.correlation.widest_seen, WIDEST]
        )
        # [source, 3, 3]: the projection onto the changes of extent that have met a limit.
        self._at_limit = np.zeros((len(model.sources), 3, 3))

    def stiffened(self, scene: Linearized) -> Floats:
        """The blocks, with curvature added to each source's own.

        That holds an extent at a limit that it has met, and keeps a faint source, which has almost
        no curvature of its own, from moving by more than its size.
        """
        own = scene.first == scene.second
        blocks = scene.blocks
        which = scene.first[own]
        variance = (self._beam.extent + self._model.sources.extent[which])[:, ::2].mean(axis=1)
        added = np.zeros((len(which), GAUSSIAN, GAUSSIAN))
        added[:, POSITION, POSITION] = np.eye(2) / (FWHM_PER_SIGMA**2 * variance[:, None, None])
        if blocks.shape[1] == GAUSSIAN:
            curvature = np.trace(blocks[own, EXTENT, EXTENT], axis1=1, axis2=2)[:, None, None]
            added[:, EXTENT, EXTENT] = _RIGID * curvature * self._at_limit[which]
            added[:, EXTENT, EXTENT] += np.eye(3) / (2 * variance[:, None, None]) ** 2
        blocks[own] += added[:, : blocks.shape[1], : blocks.shape[1]]
        return blocks

    def linear_share(self, change: Floats) -> Floats:
        """The share of each source's change that one step may make."""
        extent = self._model.sources.extent
        length = self._beam.widened_distance(change[:, 1], change[:, 2], extent) / _LINEAR_SHIFT
        if change[:, EXTENT].any():
            xx, xy, yy = (self._beam.extent + extent).T
            dxx, dxy, dyy = change[:, EXTENT].T
            area = xx * yy - xy**2
            # The sum of the squared eigenvalues of the change, relative to the whole covariance.
            trace = (yy * dxx - 2 * xy * dxy + xx * dyy) / area
            square = trace**2 - 2 * (dxx * dyy - dxy**2) / area
            length = np.maximum(length, np.sqrt(np.abs(square)) / _LINEAR_GROWTH)
        length[self._model.uneven] /= _UNEVEN_SHARE
        return 1 / np.maximum(length, 1)

    def blocked(self, change: Floats) -> Mask:
        """The sources that this would take off the searched area, or onto a neighbour."""
        sources = self._model.sources
        links = self._model.links
        moved = sources.shifted(change[:, 1], change[:, 2])
        blocked = ~self._model.scene.allows(moved.x, moved.y)
        uneven = self._model.uneven
        dx, dy = (moved.values - self._start)[uneven, POSITION].T
        blocked[uneven] |= self._beam.widened_distance(dx, dy, moved.extent[uneven]) > _LINEAR_SHIFT
        if self._alone:
            before = self._separations(sources)
            after = self._separations(moved)
            merging = after < np.minimum(before, _MERGED)
            blocked |= marked(len(moved), np.append(links.first[merging], links.second[merging]))
        return blocked & change[:, POSITION].any(axis=1)

    def _separations(self, sources: Sources) -> Floats:
        """The length of each link, in FWHM."""
        links = self._model.links
        dx, dy = (sources.values[links.first] - sources.values[links.second])[:, POSITION].T
        return self._beam.distance(dx, dy)

    def vanishing(self, change: Floats) -> Mask:
        """The sources with a free position whose sign this change would reverse.

        A pair of opposite signs can imitate a slope, and would grow without bound.
        """
        amplitude = self._model.sources.amplitude
        changes_sign = amplitude * (amplitude + change[:, 0]) < 0
        return changes_sign & (self._model.counts > FLUX) & self._alone

    def kept_within(self, values: Floats) -> Floats:
        """The values with their extents clipped. A clipped extent is then held at its limit."""
        if self._model.count < GAUSSIAN:
            return values
        extent = within_limits(values[:, EXTENT], self._beam, self._widest)
        normal = (values[:, EXTENT] - extent) * [1, 2, 1]
        length = np.linalg.norm(normal, axis=1)
        # Rounding can leave an extent just outside.
        met = length > 1e-9
        normal = normal[met] / length[met, None]
        self._at_limit[met] += normal[:, :, None] * normal[:, None, :]
        values[met, EXTENT] = extent[met]
        return values
