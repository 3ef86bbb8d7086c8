"""Small maps that are cut into several sectors, with their noise and their sources known."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from unittest import mock

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from aztecfilt.model.images import Floats
from aztecfilt.preparation import sectors
from tests.library.tools import gaussian

FWHM = 3.0  # pixels
PIXEL = 4.0  # arcsec
SIDE = 150
# The error of a source's peak in white noise of unit rms.
POINT_ERROR = float((gaussian((31, 31), 15, 15, FWHM) ** 2).sum() ** -0.5)


@contextlib.contextmanager
def small_sectors(side: int = SIDE) -> Iterator[None]:
    with mock.patch.multiple(sectors, USUAL_SIDE=side, _LEAST_SIDE_IN_MARGINS=1):
        yield


def white(shape: tuple[int, ...], seed: int) -> Floats:
    return np.random.default_rng(seed).normal(size=shape)


def points(
    shape: tuple[int, ...], x: Floats, y: Floats, flux: Floats, fwhm: float = FWHM
) -> Floats:
    return sum(s * gaussian(shape, *at, fwhm) for s, *at in zip(flux, x, y, strict=True))


def sky_grid(shape: tuple[int, ...], pixel: float = PIXEL) -> WCS:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = [150, 2]
    wcs.wcs.crpix = [(shape[1] + 1) / 2, (shape[0] + 1) / 2]
    wcs.wcs.cdelt = [-pixel / 3600, pixel / 3600]
    return wcs


def write_map(
    path: Path,
    signal: Floats,
    weight: Floats | None = None,
    noise: Sequence[Floats] = (),
    pixel: float = PIXEL,
    dtype: type = np.float32,
) -> Path:
    """In mJy/beam, with a beam of FWHM pixels."""
    header = sky_grid(signal.shape, pixel).to_header()
    header["BUNIT"] = "mJy/beam"
    header["BMAJ"] = FWHM * pixel / 3600
    header["BMIN"] = FWHM * pixel / 3600
    planes = {"SIGNAL": signal, "COVERAGE": np.ones(signal.shape) if weight is None else weight}
    if len(noise):
        planes["NOISE"] = np.array(noise)
    images = [fits.ImageHDU(values.astype(dtype), header, name) for name, values in planes.items()]
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(path)
    return path
