"""The shape that a map's bright sources share, which is the error of the template."""

import math
from dataclasses import dataclass

import numpy as np

from aztecfilt.model.geometry import (
    BeamShape,
    PixelGrid,
    as_extents,
    as_matrices,
    principal_variances,
)
from aztecfilt.model.images import Floats, Mask, Rows
from aztecfilt.model.records import GaussianBeam
from aztecfilt.sources.allowance import BEAM_ERROR, EXTENT_PRICE
from aztecfilt.sources.components import within_limits
from aztecfilt.sources.extraction import Extraction
from aztecfilt.sources.neighbours import marked, source_pairs
from aztecfilt.sources.scores import Scores
from aztecfilt.sources.sizes import ellipses

# A fainter source is found more often when noise has sharpened it, which would bias the beam.
LEAST_SNR = 7.0
_ISOLATED = 1.5  # FWHM. A closer neighbour shares the blame for any misfit.
# Fewer sources, or a smaller share of the bright ones, may be alike by chance.
FEWEST_ALIKE, _LEAST_SHARE = 4, 2 / 3
# A template that is off by this share in width puts fluxes off by as much, or by twice as much.
_WRONG_WIDTH = 2 * BEAM_ERROR
_ROUNDS = 5  # of choosing the sources that agree

# `step` is the part of the extent that was not fitted, but only estimated to first order.
SHAPE = np.dtype(
    [
        ("x", float),
        ("y", float),
        ("extent", float, 3),
        ("step", float, 3),
        ("precision", float, (3, 3)),
    ]
)


def bright_shapes(found: Extraction, scores: Scores, usable: Mask | bool = True) -> Rows:
    """A `SHAPE` for each bright source that stands alone."""
    scene, sources = found.scene, found.sources
    crowded = marked(len(sources), source_pairs(sources, scene.beam, _ISOLATED)[0])
    chosen = (sources.sign * found.snr > LEAST_SNR) & ~crowded & ~scene.is_cut(sources) & usable
    rows = np.empty(len(sources), SHAPE)
    rows["x"], rows["y"], rows["extent"] = sources.x, sources.y, scores.extent
    rows["step"] = scores.extent - sources.extent
    # However bright, no one source decides: each may be slightly extended, or badly sampled.
    rows["precision"] = scores.precision / (1 + (BEAM_ERROR * found.snr[:, None, None]) ** 2)
    return rows[chosen]


@dataclass(frozen=True, eq=False)
class CommonShape:
    """The `extent` on which `alike` of `count` sources agree, and its covariance."""

    template: BeamShape
    extent: Floats
    covariance: Floats
    alike: int
    count: int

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
        """Whether it is surely not the template's, and by enough to matter."""
        # An error in one axis alone moves a flux half as far.
        matters = (
            max(abs(self.width_ratio - 1), np.abs(self.axis_ratios - 1).max() / 2) > _WRONG_WIDTH
        )
        return bool(
            matters and self.extent @ np.linalg.solve(self.covariance, self.extent) > EXTENT_PRICE
        )

    def beam(self, grid: PixelGrid, origin: str) -> GaussianBeam:
        """The sources' own Gaussian. It is round unless it surely is not."""
        fit = ellipses((self.template.extent + self.extent)[None], self.covariance[None], grid)
        major, minor, angle, *errors = (
            float(fit[name][0])
            for name in ("major", "minor", "angle", "major_error", "minor_error")
        )
        if (major - minor) ** 2 > EXTENT_PRICE * np.square(errors).sum():
            return GaussianBeam(major, minor, angle, origin=origin)
        return GaussianBeam.given(math.sqrt(major * minor), origin)


def common_shape(shapes: Rows, template: BeamShape) -> CommonShape | None:
    """The weighted mean of those that agree with it, starting from the most typical source."""
    if not len(shapes):
        return None
    extents, precisions = shapes["extent"], shapes["precision"]

    def chi_squared(extent: Floats) -> Floats:
        return np.einsum("ni,nij,nj->n", extents - extent, precisions, extents - extent)

    mean = np.median(extents, axis=0)
    for _ in range(_ROUNDS):
        misfit = chi_squared(mean)
        alike = misfit <= max(EXTENT_PRICE, misfit.min())
        covariance = np.linalg.inv(precisions[alike].sum(axis=0))
        mean = covariance @ np.einsum("nij,nj->i", precisions[alike], extents[alike])
    scatter = max(1, chi_squared(mean)[alike].mean() / len(mean))
    # A linear step falls short of a wider source. This is the next term, for a Gaussian beam.
    step = as_matrices(
        covariance @ np.einsum("nij,nj->i", precisions[alike], shapes["step"][alike])
    )
    mean = mean + as_extents(step @ np.linalg.solve(template.covariance, step)) / 2
    return CommonShape(
        template, within_limits(mean, template), scatter * covariance, int(alike.sum()), len(shapes)
    )
