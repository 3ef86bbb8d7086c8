"""The shape that a map's bright sources share, which is the error of the template."""

import math
from dataclasses import dataclass

import numpy as np

from aztecfilt.catalog.sizes import ellipses
from aztecfilt.detection.scores import extent_scores
from aztecfilt.detection.significance import EXTENT_CHI2
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import BEAM_ERROR
from aztecfilt.fitting.neighbours import marked, source_pairs
from aztecfilt.fitting.parameters import Free
from aztecfilt.fitting.problem import Problem
from aztecfilt.fitting.sources import EXTENT, GAUSSIAN, Sources, within_limits
from aztecfilt.model.geometry import (
    BeamShape,
    PixelGrid,
    principal_variances,
)
from aztecfilt.model.images import Floats, Mask, Rows
from aztecfilt.model.records import GaussianBeam

# A fainter source is found more often when noise has sharpened it, which would bias the beam.
LEAST_SNR = 7.0
_ISOLATED = 1.5  # FWHM. A closer neighbour may be the cause of any misfit.
FEWEST_ALIKE = 4  # Fewer sources may have the same shape by chance,
_LEAST_SHARE = 2 / 3  # and so may a smaller share of the bright ones.
# A template that is off by this share in width puts fluxes off by as much, or by twice as much.
_WRONG_WIDTH = 2 * BEAM_ERROR
_ROUNDS = 5  # of choosing the sources that agree

SHAPE = np.dtype([("extent", float, 3), ("precision", float, (3, 3))])


def bright_shapes(fit: Fit, usable: Mask) -> Rows:
    """A `SHAPE` for each bright source that stands alone.

    Its extent is one linear step from the fit, which falls short of a large change. So where the
    sources agree that the template is wrong, one extent is first fitted to all of those.
    """
    scene = fit.scene
    sources = fit.sources
    crowded = marked(len(sources), source_pairs(sources, scene.beam, _ISOLATED)[0])
    chosen = (sources.sign * fit.snr > LEAST_SNR) & ~crowded & ~scene.is_cut(sources) & usable
    shapes = _shapes(fit, chosen)
    common = common_shape(shapes, scene.beam)
    if common is None or not (common.is_agreed and common.differs):
        return shapes
    alike = np.flatnonzero(chosen)[common.members]
    values = sources.values.copy()
    free = Free.first(np.where(marked(len(sources), alike), GAUSSIAN, 0))
    values[alike, EXTENT] = common.extent
    free.numbers[alike, EXTENT] = free.numbers[alike[0], EXTENT]
    return _shapes(Problem([fit.moved_to(Sources(values))], [free]).solve().fits[0], chosen)


def _shapes(fit: Fit, which: Mask) -> Rows:
    rows = np.empty(which.sum(), SHAPE)
    scores = extent_scores(fit, which)
    rows["extent"] = scores.extent
    # However bright, no one source decides: each may be slightly extended, or badly sampled.
    rows["precision"] = scores.precision / (1 + (BEAM_ERROR * fit.snr[which, None, None]) ** 2)
    return rows


@dataclass(frozen=True, eq=False)
class CommonShape:
    """The `extent` on which the `members` of some sources agree, and its covariance."""

    template: BeamShape
    extent: Floats
    covariance: Floats
    members: Mask
    # The χ² by which they differ from the template, without the member that has the most weight.
    chi2_of_the_rest: float

    @property
    def alike(self) -> int:
        return int(self.members.sum())

    @property
    def count(self) -> int:
        return len(self.members)

    @property
    def is_agreed(self) -> bool:
        return self.alike >= max(FEWEST_ALIKE, _LEAST_SHARE * self.count)

    @property
    def axis_ratios(self) -> Floats:
        """The sources' width over the template's, where that is least and where it is most."""
        return np.sqrt(1 + principal_variances(self.template.relative(self.extent)))

    @property
    def width_ratio(self) -> float:
        """The sources' width over the template's, as the geometric mean of the two axes."""
        return math.sqrt(self.axis_ratios.prod())

    @property
    def width_error(self) -> float:
        """The 1σ of `width_ratio`."""
        slope = self.template.relative(np.eye(3))[:, [0, 2]].sum(axis=1) / 4
        return math.sqrt(slope @ self.covariance @ slope)

    @property
    def differs(self) -> bool:
        """Whether the shape differs from the template significantly, and by enough to matter."""
        # An error in one axis alone moves a flux half as far.
        error = max(abs(self.width_ratio - 1), np.abs(self.axis_ratios - 1).max() / 2)
        return bool(error > _WRONG_WIDTH and self.chi2_of_the_rest > EXTENT_CHI2)

    def beam(self, grid: PixelGrid, origin: str) -> GaussianBeam:
        """The sources' own Gaussian. It is round unless its axes differ significantly."""
        fit = ellipses((self.template.extent + self.extent)[None], self.covariance[None], grid)
        major, minor = float(fit["major"][0]), float(fit["minor"][0])
        angle = float(fit["angle"][0])
        errors = [float(fit["major_error"][0]), float(fit["minor_error"][0])]
        if (major - minor) ** 2 > EXTENT_CHI2 * np.square(errors).sum():
            return GaussianBeam(major, minor, angle, origin=origin)
        return GaussianBeam.given(math.sqrt(major * minor), origin)


def common_shape(shapes: Rows, template: BeamShape) -> CommonShape | None:
    """The weighted mean of the shapes that agree with it, found by iterating from their median."""
    if not len(shapes):
        return None
    extents = shapes["extent"]
    precisions = shapes["precision"]

    def chi_squared(extent: Floats) -> Floats:
        return np.einsum("ni,nij,nj->n", extents - extent, precisions, extents - extent)

    mean = np.median(extents, axis=0)
    for _ in range(_ROUNDS):
        misfit = chi_squared(mean)
        alike = misfit <= max(EXTENT_CHI2, misfit.min())
        covariance = np.linalg.inv(precisions[alike].sum(axis=0))
        mean = covariance @ np.einsum("nij,nj->i", precisions[alike], extents[alike])
    scatter = max(1, chi_squared(mean)[alike].mean() / len(mean))
    # Faint sources agree with any shape, so one bright and resolved source must not speak for all.
    rest = np.flatnonzero(alike)[np.argsort(np.trace(precisions[alike], axis1=1, axis2=2))[:-1]]
    pull = np.einsum("nij,nj->i", precisions[rest], extents[rest])
    chi2 = float(pull @ np.linalg.pinv(precisions[rest].sum(axis=0)) @ pull) / scatter
    extent = within_limits(mean[None], template)[0]
    return CommonShape(template, extent, scatter * covariance, alike, chi2)
