"""Maps as a notebook holds them: arrays, HDULists and NDData."""

import io
import logging
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData

from aztecfilt.io.fitsfiles.cards import Cards
from aztecfilt.io.maps.units import MapUnit, parse_unit
from aztecfilt.io.maps.wcs_cards import wcs_cards
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.images import Box, Floats

log = logging.getLogger(__name__)


def path_in_memory(content: bytes, name: str) -> Path:
    """A made-up path for a file that a `Reader` holds in memory, which differs with the content."""
    return Path(f"/<memory {zlib.crc32(content):08x}>", name)


def in_fits_form(given: Any) -> tuple[Path, bytes]:
    """A map in memory as the content of a file, so that it is read as any file would be."""
    if isinstance(given, CCDData):
        parts = parts_of(given)
        given = list(given.to_hdu(hdu_mask=None, hdu_uncertainty=None))
        given[0].data = parts.signal
        if parts.coverage is not None:
            given.append(fits.ImageHDU(parts.coverage, name="WEIGHT"))
    elif isinstance(given, fits.PrimaryHDU | fits.ImageHDU):
        given = [given]
    elif not isinstance(given, fits.HDUList):
        raise UsageError(
            f"a map must be a path, an HDUList or a CCDData, not a {type(given).__name__}; pass "
            "an array to aztecfilt.find_sources"
        )
    # Some layouts are known by the file's name.
    filename = given.filename() if isinstance(given, fits.HDUList) else None
    name = Path(filename or "HDUList.fits").name.removesuffix(".gz")
    hdus = [hdu.copy() for hdu in given]
    if not hdus or not isinstance(hdus[0], fits.PrimaryHDU):
        hdus.insert(0, fits.PrimaryHDU())
    stream = io.BytesIO()
    fits.HDUList(hdus).writeto(stream, output_verify="ignore")
    content = stream.getvalue()
    return path_in_memory(content, name if Path(name).suffix else f"{name}.fits"), content


@dataclass(frozen=True, eq=False)
class Parts:
    """What an NDData holds. `fwhm` is (major, minor, angle), in arcsec and degrees."""

    signal: Floats
    coverage: Floats | None
    unit: u.UnitBase | None
    wcs: Any
    fwhm: tuple[float, float, float] | None


def parts_of(data: NDData) -> Parts:
    signal = as_image(np.ma.array(data.data, mask=data.mask), "signal")
    coverage = None
    if data.uncertainty is not None:
        try:
            with np.errstate(divide="ignore"):
                weight = data.uncertainty.represent_as(InverseVariance)
        except TypeError:
            raise AztecfiltError(
                "signal has an uncertainty of no known kind; wrap it in StdDevUncertainty, or pass "
                "coverage"
            ) from None
        coverage = np.broadcast_to(weight.array, data.data.shape).squeeze()
        if weight.unit and data.unit:
            coverage = weight.unit.to(data.unit**-2, coverage)
    major = data.meta.get("BMAJ")
    fwhm = None
    if major:
        fwhm = 3600 * major, 3600 * data.meta.get("BMIN", major), data.meta.get("BPA", 0.0)
    return Parts(signal, coverage, data.unit, data.wcs, fwhm)


def factor_to(unit: MapUnit, own: u.UnitBase | None, name: str) -> float:
    """The factor that turns the values of `name` from their `own` unit into the map's."""
    if own is None or own == u.dimensionless_unscaled:
        return 1.0
    theirs = parse_unit(str(own))
    if unit.millijansky and theirs.millijansky and unit.per == theirs.per:
        return theirs.millijansky / unit.millijansky
    target = u.Unit(unit.fits or unit.text, parse_strict="silent")
    if own.is_equivalent(target):
        return float(own.to(target))
    if not unit.text:
        log.warning("%s is in %s but the map has no unit, so both are taken as alike", name, own)
        return 1.0
    raise AztecfiltError(f"{name} is in {own} but the map is in {unit.text}; convert it")


def as_image(
    values: Any, name: str, shape: tuple[int, ...] | None = None, unit: MapUnit | None = None
) -> Floats:
    """A 2-D array of floats, with NaN where it is masked. A Quantity is converted to `unit`."""
    image = np.asarray(getattr(values, "value", values))
    if np.ma.is_masked(values):
        image = np.where(values.mask, np.nan, image)
    image = image.squeeze()
    if image.ndim != 2 or image.dtype.kind not in "fiub" or image.shape != (shape or image.shape):
        wanted = f"the signal's shape {shape}" if shape else "two axes"
        raise AztecfiltError(
            f"{name} has shape {image.shape}; pass an array of numbers with {wanted}"
        )
    factor = factor_to(unit, getattr(values, "unit", None), name) if unit else 1.0
    return image if image.dtype.kind == "f" and factor == 1 else image * np.float64(factor)


def cards_of(wcs: Any) -> dict[str, Any]:
    header = wcs.to_header(relax=True) if hasattr(wcs, "to_header") else wcs
    parsed = Cards(header if isinstance(header, fits.Header) else fits.Header())
    if not (cards := wcs_cards(parsed, parsed)):
        raise AztecfiltError(
            "wcs gives no pixel size; pass an astropy WCS, a FITS header or pixel_size"
        )
    return cards


class ArrayRealizations:
    """Noise realizations that are arrays in memory. Quantities are converted to `unit`."""

    def __init__(self, maps: Any, shape: tuple[int, ...], unit: MapUnit | None = None) -> None:
        self._maps = [maps] if getattr(maps, "ndim", 0) == 2 else maps
        self._shape = shape
        units = [getattr(each, "unit", None) for each in self._maps]
        factors = {own: factor_to(unit, own, "noise") if unit else 1.0 for own in set(units)}
        self._factors = [factors[own] for own in units]

    def __len__(self) -> int:
        return len(self._maps)

    def describe(self, index: int) -> str:
        return f"noise[{index}]"

    def planes(self, box: Box) -> Iterator[Floats]:
        for index, factor in enumerate(self._factors):
            plane = as_image(self._maps[index], self.describe(index), self._shape)[box.slices]
            yield plane if factor == 1 else plane * factor
