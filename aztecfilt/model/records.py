"""The frozen records that pass between stages."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from aztecfilt.model.distortion import Distortion
from aztecfilt.model.geometry import GAUSSIAN_AREA, BeamShape, PixelGrid
from aztecfilt.model.images import (
    Box,
    Floats,
    Integers,
    NamedRealizations,
    Plane,
    Rows,
)
from aztecfilt.model.sectors import Sector

# A source's total amplitude, its axes' FWHM and `limit` in arcsec, and its major axis's angle in
# degrees east of the map's north. An unresolved source has only the total and the limit.
SIZE = np.dtype(
    [(name + end, float) for name in ("total", "major", "minor", "angle") for end in ("", "_error")]
    + [("limit", float)]
)
# A fitted source of either sign, in the map's pixels and unit. `amplitude` and `error` are those of
# a point in its place, and `position_error` is the fit's own, in arcsec. `total` and `extent` are
# what was fitted.
# `significance` is the S/N of a point that noise would give as seldom as it gives this source.
ENTRY = np.dtype(
    [
        *((name, float) for name in ("x", "y", "position_error", "amplitude", "error", "snr")),
        ("significance", float),
        ("total", float),
        ("extent", float, 3),
        ("coverage", float),
        ("flags", int),
        ("size", SIZE),
    ]
)

_RESTATED = 0.88  # One published width of a beam is at least this share of another.


@dataclass(frozen=True)
class GaussianBeam:
    """A beam known by its widths, in arcsec. `angle` is the major axis's, in degrees east of north.

    `wings` are further round Gaussians, as (share of the peak, FWHM). `solid_angle`, in arcsec², is
    the instrument's calibrated value where that differs from the model's own.
    """

    major: float
    minor: float
    angle: float = 0.0
    wings: tuple[tuple[float, float], ...] = ()
    solid_angle: float | None = None
    origin: str = "FWHM"
    area_origin: str = ""  # if the area is not this beam's own
    lacks_pixel_window: bool = False  # The map shows it averaged over each pixel.

    @classmethod
    def given(cls, fwhm: float | tuple[float, float, float], origin: str) -> "GaussianBeam":
        major, minor, angle = fwhm if isinstance(fwhm, tuple) else (fwhm, fwhm, 0.0)
        return cls(major, minor, angle, origin=origin)

    @property
    def area(self) -> float:
        own = (1 - sum(share for share, _ in self.wings)) * self.major * self.minor
        return self.solid_angle or GAUSSIAN_AREA * (own + sum(s * w**2 for s, w in self.wings))

    def restating(self, known: "GaussianBeam | None") -> "GaussianBeam":
        """With the known beam's area, since a width says nothing of wings or of a calibration.

        A width that is much narrower, or that alone has more area, is another beam.
        """
        if not (known and (known.wings or known.solid_angle)):
            return self
        narrower = self.major * self.minor < _RESTATED**2 * known.major * known.minor
        if narrower or (self.area > known.area and self.major > known.major / _RESTATED):
            return replace(self, area_origin=f"{self.origin}, and not the {known.origin}")
        return replace(self, solid_angle=known.area, area_origin=known.origin)

    @property
    def as_typed(self) -> str:
        """The value of --fwhm that gives its core."""
        if self.major == self.minor:
            return f"{self.major:.3g}"
        return f"{self.major:.3g},{self.minor:.3g},{self.angle:.0f}"


@dataclass(frozen=True, eq=False)
class BeamImage:
    """A kernel, whose amplitude is kept, or (with no `flux`) a beam that gives only its shape.

    An `oriented` one is known to lie as the map's sources do, and is never symmetrized.
    """

    image: Floats
    grid: PixelGrid
    name: str
    flux: float | None = None
    oriented: bool = False
    lacks_pixel_window: bool = False  # The map shows it averaged over each pixel.


@dataclass(frozen=True, eq=False)
class Field:
    """A map as it was given. Any pixel may be NaN, and any weight may be nonsense."""

    name: str
    signal: Plane
    weight: Plane | None
    grid: PixelGrid
    noise: NamedRealizations | None = None
    beam: GaussianBeam | None = None
    beam_image: BeamImage | None = None
    # arcsec² that the map's unit is "per": a pixel, a steradian. None for per-beam maps.
    unit_area: float | None = None
    distortion: Distortion | None = None


@dataclass(frozen=True, eq=False)
class Psf:
    """The template f: odd-sized, centred, on the map's pixels.

    A source of fitted amplitude s in a map per solid angle has flux s × `solid_angle` (arcsec²).
    """

    image: Floats
    shape: BeamShape
    solid_angle: float
    origin: str
    symmetrization_error: float | None = None


@dataclass(frozen=True, eq=False)
class Exposure:
    """All of an `Observation` that its noise and its filter depend on, which is not its data."""

    weight: Plane
    fraction: Plane
    grid: PixelGrid
    sample: Box
    double_precision: bool = False
    distortion: Distortion | None = None

    def __getstate__(self) -> dict[str, object]:
        """A plane may be part of an open file, so it is pickled as an array."""
        whole = Box.whole(self.weight.shape).slices
        return vars(self) | {"weight": self.weight[whole], "fraction": self.fraction[whole]}


@dataclass(frozen=True, eq=False)
class Observation:
    """A field made safe to compute with: no NaN, and numbers near 1.

    The map is `offset + data`, with `data` zero where unobserved, and its noise is about `scale`.
    The weights are `weight × weight_scale`. `fraction` is the coverage fraction of each pixel.
    `sample` is the well-covered part of a large map from which global quantities are measured.
    `cut_from` says where it lies in a larger map, if it is one sector of that.
    """

    name: str
    data: Plane
    weight: Plane
    fraction: Plane
    grid: PixelGrid
    offset: float
    scale: float
    weight_scale: float
    sample: Box
    double_precision: bool
    distortion: Distortion | None = None
    cut_from: Sector | None = None

    @property
    def sector(self) -> Sector:
        return self.cut_from or Sector.whole(self.data.shape)

    @cached_property
    def own_fraction(self) -> Plane:
        """The coverage against its own deepest part, by which its noise is measured."""
        if self.sector.deepest == 1:
            return self.fraction
        fraction = self.fraction[Box.whole(self.fraction.shape).slices]
        return np.minimum(fraction / np.float32(self.sector.deepest), 1)

    def on_its_own(self) -> "Observation":
        """As if no other part of the map were deeper."""
        return replace(self, fraction=self.own_fraction, cut_from=replace(self.sector, deepest=1.0))

    @property
    def exposure(self) -> Exposure:
        return Exposure(
            self.weight,
            self.own_fraction,
            self.grid,
            self.sample,
            self.double_precision,
            self.distortion,
        )


@dataclass(frozen=True, eq=False)
class BrightSources:
    """The sources that are taken out of a map before its noise is measured.

    Positions are in the map's pixels. Amplitudes, and the zero `level` under them, are in its unit.
    `extent` is [source, 3]: each one's own covariance in pixel², which is zero for a point.
    `fingerprint` is that of the pixels and the template that they were fitted to.
    """

    x: Floats
    y: Floats
    amplitude: Floats
    extent: Floats
    level: float
    fingerprint: int

    def seen_from(self, box: Box) -> "BrightSources":
        """Those in a box, counted from its corner."""
        kept = (self.x >= box.x0) & (self.x < box.x1) & (self.y >= box.y0) & (self.y < box.y1)
        x = self.x[kept] - box.x0
        y = self.y[kept] - box.y0
        return replace(self, x=x, y=y, amplitude=self.amplitude[kept], extent=self.extent[kept])


@dataclass(frozen=True, eq=False)
class Verdict:
    """How well the noise model held, before any local rescaling.

    `width` and `width_error` are those of the S/N in the bins of coverage between `edges`.
    `agreement` is the mean of T/ηD, and `scatter` its rms between patches over that of chance.
    `final_width` is the width that is left after the rescaling. Older products lack it.
    """

    edges: Floats
    width: Floats
    width_error: Floats
    agreement: float
    scatter: float
    rescaled: bool
    final_width: Floats | None = None

    @property
    def final(self) -> tuple[Floats, Floats]:
        """The widths of the calibrated S/N, and their errors. NaN where they are not known."""
        if not self.rescaled:
            return self.width, self.width_error
        width = self.width * math.nan if self.final_width is None else self.final_width
        return width, self.width_error * width / self.width


@dataclass(frozen=True, eq=False)
class NoisePeaks:
    """Peaks counted in `maps` source-free S/N maps: `counts[coverage bin, S/N bin]`.

    `negated` are the counts that the negated map would have had, where those differ.
    """

    counts: Integers
    maps: int
    negated: Integers | None = None


@dataclass(frozen=True, eq=False)
class Catalog:
    """Sources by falling S/N, in pixels and the map's units.

    `position_error` and `match_radius` are in arcsec, and allow for blends with faint galaxies.
    `amplitude` is that of a point, and `size` holds a `SIZE` for each source. `leftover_peaks` are
    the significant peaks of the `residual`. `measured_beam` is the bright sources', if they agree.
    `fitted` holds an `ENTRY` for all that the residual lacks, listed or not, and `model` is
    those sources as the unfiltered map shows them.
    """

    x: Floats
    y: Floats
    position_error: Floats
    match_radius: Floats
    amplitude: Floats
    amplitude_error: Floats
    size: Rows
    coverage: Floats
    flags: Integers
    false_probability: Floats
    expected_false: float
    area: float
    residual: Plane
    leftover_peaks: int
    measured_beam: GaussianBeam | None
    fitted: Rows
    model: Plane

    def without(self, entries: Integers) -> "Catalog":
        names = ["x", "y", "position_error", "amplitude", "amplitude_error", "size", "coverage"]
        names += ["match_radius", "flags", "false_probability"]
        kept: dict[str, Any] = {name: np.delete(getattr(self, name), entries) for name in names}
        return replace(self, **kept)


def storable(value: float) -> float:
    """Rounded to the digits that any header card holds, so that it reads back unchanged."""
    return float(f"{value:.13g}")
