"""The flux within a radius of each position, less the background and the fitted neighbours.

A disc with its ring is a vector a, so the sum is aᵀd and its variance aᵀCa. The neighbours are the
sources that the noise was measured without, so C describes just what is left.
"""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from aztecfilt.catalog.empty_places import EmptyScatter, is_clear
from aztecfilt.catalog.flags import Flag
from aztecfilt.detection.windows import inside
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.fitting.misfit import BEAM_ERROR
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.geometry import centred, offsets
from aztecfilt.model.images import Box, Floats, Integers, Rows
from aztecfilt.model.sectors import Sector
from aztecfilt.model.settings import TRUSTED_COVERAGE
from aztecfilt.noise.model import NoiseModel
from aztecfilt.numerics.rings import disc
from aztecfilt.preparation.sectors import cut_out
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.aperture_cutout import Cutout
from aztecfilt.survey.photometry import with_bright_sources

log = logging.getLogger(__name__)

_LARGEST_RADIUS = 256  # pixels. The transforms of one aperture then take some 200 MB.
_MOST_EMPTY = 600  # empty places that are measured in a sector, which give the scatter to 3%
_EMPTY_PER_DISC = 8  # at most this many in the area of one disc, since more would be redundant
_NOTABLE_GAP = 0.025  # An aperture that lacks this share of its disc is flagged, as a point is.
_CURVE_STEPS = 12  # radii in a curve of growth

APERTURE = np.dtype([("flux", float), ("error", float), ("neighbours", float), ("flags", np.int16)])


@dataclass(frozen=True, eq=False)
class Growth:
    """A curve of growth: the flux of one `row` of the list within each of the `radii`, in arcsec.

    `point` is the share of a point's flux that lies within those.
    """

    row: int
    radii: Floats
    flux: Floats
    error: Floats
    point: Floats


@dataclass(frozen=True, eq=False)
class _SectorNoise:
    sector: Sector
    model: NoiseModel

    def variance(self, vector: Floats, cutout: Cutout) -> float:
        corner = self.sector.box
        box = cutout.box.moved(-corner.x0, -corner.y0)
        # The template is never exact, so a bright neighbour leaves some of itself.
        misfit = BEAM_ERROR * float(np.abs(vector * cutout.neighbours).sum())
        return self.model.variance(vector, box, cutout.weight) + misfit**2


def _snr(sources: Sources, calibrated: Calibrated) -> Floats:
    """Each source's approximate S/N, from its peak."""
    boxes = (Box(y, y + 1, x, x + 1) for y, x in zip(*sources.pixels, strict=True))
    weight = np.array([read(calibrated.coverage, box).item() for box in boxes])
    widths = sources.widths(calibrated.filter.psf.shape)
    return np.abs(sources.amplitude) / widths**2 * np.sqrt(weight)


class Apertures:
    """Apertures of one `radius` in arcsec. Positions and fluxes are in the map's own units."""

    def __init__(
        self, calibrated: Calibrated, radius: float, seed: int, workspace: Workspace
    ) -> None:
        observation = calibrated.observation
        self._observation = observation
        self._psf = calibrated.filter.psf
        self._radius = radius / observation.grid.size
        largest = min(_LARGEST_RADIUS, min(observation.data.shape) / 2)
        if not 1 <= self._radius <= largest:
            raise AztecfiltError(
                f"--aperture {radius:g} arcsec does not suit {observation.name}; give a radius "
                f"from {observation.grid.size:.3g} arcsec, which is a pixel, to "
                f"{largest * observation.grid.size:.4g}"
            )
        self._calibrated = calibrated
        self._seed = seed
        self._workspace = workspace
        self._scatters: dict[int, EmptyScatter] = {}
        bright = with_bright_sources(calibrated, workspace).bright
        assert bright
        self._fitted = Sources.at(bright.x, bright.y, bright.amplitude, bright.extent)
        self._with_halos = self._fitted[_snr(self._fitted, calibrated) * BEAM_ERROR > 1]
        self._radii = self._radius * np.arange(1, _CURVE_STEPS + 1) / _CURVE_STEPS

    def fluxes(self, x: Floats, y: Floats, point_error: Floats) -> Rows:
        """An `APERTURE` for each position. `point_error` is that of a point fitted there."""
        found = np.zeros(len(x), APERTURE)
        for name in ("flux", "error", "neighbours"):
            found[name] = np.nan
        for row, cutout, noise in self._each(x, y):
            flux, error = self._measured(cutout, self._radius, noise)
            if math.isnan(flux) or cutout.missing(self._radius) > _NOTABLE_GAP:
                found["flags"][row] = Flag.NEAR_EDGE
            if math.isnan(flux):
                continue
            found["flux"][row] = flux
            error *= self._factor(error, noise)
            # The sum of a close pair is known far better than the share of each.
            found["error"][row] = math.hypot(error, point_error[row] if cutout.is_blended else 0)
            found["neighbours"][row] = cutout.within(cutout.neighbours, self._radius)
        return found

    def growth(self, x: Floats, y: Floats, rows: Integers) -> list[Growth]:
        """The curves of these rows, in their order. Every radius has the aperture's background."""
        radii = self._radii * self._observation.grid.size
        point = self.point_shares()
        curves = {}
        for place, cutout, noise in self._each(x[rows], y[rows]):
            flux, error = np.transpose([self._measured(cutout, r, noise) for r in self._radii])
            error *= self._factor(error[-1], noise)
            curves[place] = Growth(int(rows[place]), radii, flux, error, point)
        return [curves[place] for place in sorted(curves)]

    def point_shares(self) -> Floats:
        """The share of a point's flux within each radius of a curve. The last is the aperture's."""
        grid = self._observation.grid
        half = max(self._psf.image.shape) // 2
        template = centred(self._psf.image, half) * grid.area / self._psf.solid_angle
        distance = grid.distance(*offsets(half)) / grid.size
        return np.array([(disc(distance, radius) * template).sum() for radius in self._radii])

    def _cutout(self, x: float, y: float) -> Cutout:
        return Cutout.around(x, y, self._radius, self._observation, self._psf, self._fitted)

    def _measured(self, cutout: Cutout, radius: float, noise: _SectorNoise) -> tuple[float, float]:
        """The flux within `radius`, and its error under the noise model.

        The source's fitted model has no gaps, so only the residual's gaps need to be filled.
        """
        if (vector := cutout.vector(radius, self._radius)) is None:
            return math.nan, math.nan
        flux = cutout.within(cutout.own, radius) + float((vector * cutout.residual).sum())
        return flux, math.sqrt(noise.variance(vector, cutout))

    def _factor(self, error: float, noise: _SectorNoise) -> float:
        """The factor on an aperture's predicted `error` that the empty places show."""
        return math.sqrt(self._scatters[noise.sector.number].factor(error**2))

    def _each(self, x: Floats, y: Floats) -> Iterator[tuple[int, Cutout, _SectorNoise]]:
        """The row, cutout and noise of each position on the map, sector by sector.

        A cutout may reach into other sectors.
        """
        places = Sources.at(x, y)
        for model in self._calibrated.sectors or [None]:
            sector = model.sector if model else self._observation.sector
            if not len(rows := np.flatnonzero(inside(places, sector.core))):
                continue
            noise_model = self._calibrated.filter.noise
            if model:
                noise_model = model.noise.on(cut_out(self._observation, sector, self._psf))
            noise = _SectorNoise(sector, noise_model)
            if sector.number not in self._scatters:
                self._scatters[sector.number] = self._at_empty_places(noise)
            for row in self._workspace.track(rows.tolist(), "apertures", len(rows)):
                yield row, self._cutout(x[row], y[row]), noise

    def _at_empty_places(self, noise: _SectorNoise) -> EmptyScatter:
        """The scatter of apertures at random places of a sector, with the sources subtracted."""
        sector = noise.sector
        beam = self._psf.shape
        fraction = read(self._observation.fraction, sector.core)
        rows, columns = np.nonzero(fraction > TRUSTED_COVERAGE * sector.deepest)
        discs = len(rows) / (math.pi * max(self._radius, beam.fwhm) ** 2)
        count = min(_MOST_EMPTY, int(_EMPTY_PER_DISC * discs))
        some = np.random.default_rng(self._seed).choice(len(rows), count, replace=False)
        x = columns[some].astype(float) + sector.core.x0
        y = rows[some].astype(float) + sector.core.y0
        is_empty = is_clear(x, y, self._radius, self._with_halos, beam)
        found = []
        for place in zip(x[is_empty], y[is_empty], strict=True):
            cutout = self._cutout(*place)
            if (vector := cutout.vector(self._radius, self._radius)) is not None:
                found.append([(vector * cutout.residual).sum(), noise.variance(vector, cutout)])
        sums, variances = np.reshape(found, (-1, 2)).T
        # Places that overlap are not independent, so each is worth less than one.
        scatter = EmptyScatter.of(sums, variances, worth=discs / ((count + discs) or 1))
        log.debug(
            "%d empty apertures scale the errors, from the quietest places to the noisiest, by %s",
            len(sums),
            np.exp(scatter.excess / 2).round(2).tolist() or 1,
        )
        return scatter
