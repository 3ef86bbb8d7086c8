"""The arguments of `find_sources`, as the map that a file would give."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from astropy.nddata import NDData

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.source_counts import counts_for
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.distortion import distortion_of
from aztecfilt.io.maps.in_memory import ArrayRealizations, as_image, cards_of, parts_of
from aztecfilt.io.maps.sky import Sky, SkyOnly
from aztecfilt.io.maps.units import MapUnit, at_frequency, parse_unit
from aztecfilt.io.maps.wcs_cards import plain_cards
from aztecfilt.io.products.provenance import History
from aztecfilt.model.errors import UsageError
from aztecfilt.model.images import Floats
from aztecfilt.model.records import BeamImage, Field, GaussianBeam
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.map_stages import GivenMap, input_cards


@dataclass(frozen=True, eq=False)
class Arrays:
    """As the user gave them. `values_unit` is the signal's own, which `unit` may override."""

    signal: Any
    coverage: Any
    error: Any
    mask: Any
    noise: Any
    fwhm: Any
    kernel: Any
    beam: Any
    wcs: Any
    pixel_size: Any
    unit: Any

    @property
    def values_unit(self) -> str:
        return str(getattr(self.signal, "unit", None) or self.unit or "")

    def completed(self) -> Self:
        """With all that an NDData gives, and checked against each other."""
        own = self._with_parts() if isinstance(self.signal, NDData) else self
        if (own.kernel is not None and own.beam is not None) or (
            (own.wcs is None) == (own.pixel_size is None)
        ):
            raise UsageError("give either wcs or pixel_size, and at most one of kernel and beam")
        if own.fwhm is None and own.kernel is None and own.beam is None:
            raise UsageError("give the beam, as fwhm, kernel or beam")
        if own.coverage is not None and own.error is not None:
            raise UsageError("coverage and error are alternatives; give only one")
        return own

    def _with_parts(self) -> Self:
        parts = parts_of(self.signal)
        has_weights = self.coverage is not None or self.error is not None
        has_grid = self.wcs is not None or self.pixel_size is not None
        has_beam = any(each is not None for each in (self.fwhm, self.kernel, self.beam))
        return replace(
            self,
            signal=parts.signal if parts.unit is None else parts.signal << parts.unit,
            coverage=self.coverage if has_weights else parts.coverage,
            wcs=self.wcs if has_grid else parts.wcs,
            fwhm=self.fwhm if has_beam else parts.fwhm,
        )

    def as_map(self, settings: Settings) -> GivenMap:
        image = self._image()
        cards = plain_cards(settings.pixel_size) if settings.pixel_size else cards_of(self.wcs)
        unit = parse_unit(str(self.unit or self.values_unit))
        unit = at_frequency(unit, settings.frequency, "signal")
        sky = Sky(Coordinates(cards, image.shape, "wcs"), unit, "")
        grid = sky.coordinates.grid
        stamp = None
        if self.kernel is not None:
            stamp = BeamImage(as_image(self.kernel, "kernel"), grid, "kernel", settings.kernel_flux)
        elif self.beam is not None:
            stamp = BeamImage(as_image(self.beam, "beam"), grid, "beam")
        own_unit = parse_unit(self.values_unit)
        fwhm = settings.fwhm
        field = Field(
            "signal",
            SkyOnly(image, sky.coordinates) if sky.coordinates.leaves_the_sky else image,
            self._weight(image.shape, own_unit),
            grid,
            None if self.noise is None else ArrayRealizations(self.noise, image.shape, own_unit),
            GaussianBeam.given(fwhm, "FWHM") if isinstance(fwhm, float | tuple) else None,
            stamp,
            unit.area(grid.area),
            distortion_of(sky.coordinates, unit.is_per_pixel),
        )
        history: History = {
            "INMAP": ("an array", "signal"),
            "INUNIT": (unit.text, "its unit, as given"),
            "NREAL": (len(field.noise or ()), "number of realizations"),
        }
        counts = counts_for(Reader(), settings, sky)
        return GivenMap(field, sky, history | input_cards(sky, settings), counts=counts)

    def _image(self) -> Floats:
        image = as_image(self.signal, "signal")
        if self.mask is None:
            return image
        return np.where(as_image(self.mask, "mask", image.shape) != 0, np.nan, image)

    def _weight(self, shape: tuple[int, ...], unit: MapUnit) -> Floats | None:
        if self.error is not None:
            is_one_number = np.ndim(self.error) == 0
            given = np.broadcast_to(self.error, shape, subok=True) if is_one_number else self.error
            error = as_image(given, "error", shape, unit).astype(float)
            with np.errstate(all="ignore"):
                return np.where(error > 0, error**-2, 0)
        if self.coverage is None:
            return None
        # Any other unit, such as seconds, is only proportional to 1/error².
        own = getattr(self.coverage, "unit", None)
        is_inverse = bool(own and unit.inverse_square and own.is_equivalent(unit.inverse_square))
        coverage = self.coverage.to(unit.inverse_square) if is_inverse else self.coverage
        return as_image(coverage, "coverage", shape)
