"""Maps as a notebook holds them: arrays, HDULists and NDData."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, NDData

from aztecfilt.io.fitsfiles.cards import Cards
from aztecfilt.io.maps.wcs_cards import wcs_cards
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.images import Box, Floats


def as_file(given: Any, scratch: Path, number: int) -> str:
    """A path as it is. A map in memory is written, so that it is read as any file would be."""
    if isinstance(given, str | os.PathLike):
        return os.fspath(given)
    if isinstance(given, CCDData):
        own, hdus = parts_of(given), given.to_hdu(hdu_mask=None, hdu_uncertainty=None)
        hdus[0].data = own.signal
        given = hdus + [fits.ImageHDU(own.coverage, name="WEIGHT")] * (own.coverage is not None)
    elif isinstance(given, fits.PrimaryHDU | fits.ImageHDU):
        given = [given]
    elif not isinstance(given, fits.HDUList):
        raise UsageError(
            f"run takes a path, an HDUList or a list of those, not a {type(given).__name__}; pass "
            "an array to aztecfilt.find_sources"
        )
    # Some layouts are known by the file's name.
    name = Path(getattr(given, "filename", str)() or "HDUList.fits").name.removesuffix(".gz")
    (path := scratch / str(number) / name).parent.mkdir()
    hdus = [hdu.copy() for hdu in given]
    first = [fits.PrimaryHDU()] * (not hdus or not isinstance(hdus[0], fits.PrimaryHDU))
    fits.HDUList(first + hdus).writeto(path, output_verify="ignore")
    return str(path)


@dataclass(frozen=True, eq=False)
class Parts:
    signal: Floats
    coverage: Floats | None
    unit: u.UnitBase | None
    wcs: Any
    fwhm: tuple[float, float, float] | None


def parts_of(data: NDData) -> Parts:
    signal, coverage = as_image(np.ma.array(data.data, mask=data.mask), "signal"), None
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
    major, fwhm = data.meta.get("BMAJ"), None
    if major:
        fwhm = 3600 * major, 3600 * data.meta.get("BMIN", major), data.meta.get("BPA", 0.0)
    return Parts(signal, coverage, data.unit, data.wcs, fwhm)


def as_image(values: Any, name: str, shape: tuple[int, ...] | None = None) -> Floats:
    image = np.asarray(getattr(values, "value", values))
    if np.ma.is_masked(values):
        image = np.where(values.mask, np.nan, image)
    image = image.squeeze()
    if image.ndim != 2 or image.dtype.kind not in "fiub" or image.shape != (shape or image.shape):
        wanted = f"the signal's shape {shape}" if shape else "two axes"
        raise AztecfiltError(
            f"{name} has shape {image.shape}; pass an array of numbers with {wanted}"
        )
    return image if image.dtype.kind == "f" else image.astype(float)


def cards_of(wcs: Any) -> dict[str, Any]:
    header = wcs.to_header(relax=True) if hasattr(wcs, "to_header") else wcs
    parsed = Cards(header if isinstance(header, fits.Header) else fits.Header())
    if not (cards := wcs_cards(parsed, parsed)):
        raise AztecfiltError(
            "wcs gives no pixel size; pass an astropy WCS, a FITS header or pixel_size"
        )
    return cards


class ArrayRealizations:
    def __init__(self, maps: Any, shape: tuple[int, ...]) -> None:
        self._maps, self._shape = [maps] if getattr(maps, "ndim", 0) == 2 else maps, shape

    def __len__(self) -> int:
        return len(self._maps)

    def describe(self, index: int) -> str:
        return f"noise[{index}]"

    def planes(self, box: Box) -> Iterator[Floats]:
        for index in range(len(self)):
            yield as_image(self._maps[index], self.describe(index), self._shape)[box.slices]
