"""Seasons of mock maps, drawn without any of the package's code, and their light curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy import ndimage

import aztecfilt
from aztecfilt.model.images import Floats
from tests.library.tools import Figures

VARIABLE = 1024
FWHM = 12.0  # arcsec
PIXEL = 4.0  # arcsec
CENTRE = (150.0, 2.0)
FIRST_MJD = 60_000.0


@dataclass(frozen=True)
class Night:
    """`added` has a row of (east, north, flux) for each further source. Offsets are in arcsec.

    `rms` is that of the white noise. `spoil` changes the finished image in place.
    """

    size: int = 96
    pixel: float = PIXEL
    turn: float = 0.0
    centre: tuple[float, float] = (0.0, 0.0)
    fwhm: float = FWHM
    stated_fwhm: float | None = None
    gain: float = 1.0
    pointing: tuple[float, float] = (0.0, 0.0)
    rms: float = 1.0
    red: float = 0.0
    added: Sequence[Sequence[float]] = ()
    spoil: Callable[[Floats], object] | None = None
    cards: dict[str, Any] = field(default_factory=dict)


def steady_sources(seed: int, count: int = 25, reach: float = 170.0, top: float = 40.0) -> Floats:
    """Rows of (east, north, flux), with fluxes from 1 to `top`."""
    random = np.random.default_rng(seed)
    return np.c_[random.uniform(-reach, reach, (count, 2)), top ** random.uniform(0, 1, count)]


def draw(night: Night, steady: Floats, number: int, seed: int) -> fits.HDUList:
    angle = np.radians(night.turn)
    rotation = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    matrix = rotation @ np.diag([-night.pixel, night.pixel])
    origin = (night.size - 1) / 2 - np.linalg.solve(matrix, night.centre)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = CENTRE
    wcs.wcs.crpix = origin + 1
    wcs.wcs.cd = matrix / 3600

    sources = np.vstack([steady, np.reshape(night.added, (-1, 3))])
    x, y = np.linalg.solve(matrix, (sources[:, :2] + night.pointing).T) + origin[:, None]
    steps = np.arange(night.size)[:, None]
    across, down = (16.0 ** -(((steps - at) * night.pixel / night.fwhm) ** 2) for at in (x, y))
    image = night.gain * (down * sources[:, 2]) @ across.T
    random = np.random.default_rng([seed, number])
    white, other = random.normal(size=(2, night.size, night.size))
    clouds = ndimage.gaussian_filter(other, 1.5) + 4 * ndimage.gaussian_filter(other, 6)
    image += night.rms * (white + night.red * clouds / clouds.std()) + random.normal()
    if night.spoil:
        night.spoil(image)

    header = wcs.to_header()
    del header["MJDREF"]
    header["BUNIT"] = "mJy/beam"
    header["BMAJ"] = header["BMIN"] = (night.stated_fwhm or night.fwhm) / 3600
    cards = {"MJD-OBS": FIRST_MJD + number} | night.cards
    header.update({key: value for key, value in cards.items() if value is not None})
    errors = fits.ImageHDU(np.full(image.shape, night.rms, np.float32), name="ERROR")
    return fits.HDUList([fits.PrimaryHDU(image.astype(np.float32), header), errors])


def season(nights: Sequence[Night], steady: Floats, seed: int = 0) -> list[fits.HDUList]:
    return [draw(night, steady, number, seed) for number, night in enumerate(nights)]


def write_season(folder: Path, maps: Sequence[fits.HDUList], first: int = 0) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"night{first + number}.fits" for number in range(len(maps))]
    for path, hdus in zip(paths, maps, strict=True):
        hdus.writeto(path, overwrite=True)
    return paths


def ordinary_nights(count: int, seed: int, **options: Any) -> list[Night]:
    """Gains scatter by 5%, the pointing by a tenth of the beam, and the depth by 25%."""
    random = np.random.default_rng([seed, 1])
    return [
        replace(
            Night(
                gain=random.normal(1, 0.05),
                pointing=tuple(random.normal(0, FWHM / 10, 2)),
                rms=np.exp(random.normal(0, 0.25)),
            ),
            **options,
        )
        for _ in range(count)
    ]


def offsets_of(sources: Table) -> Floats:
    """[source, (east, north)] in arcsec from the field's centre."""
    east = (sources["ra"] - CENTRE[0]) * np.cos(np.radians(sources["dec"]))
    return np.c_[east, sources["dec"] - CENTRE[1]] * 3600


def row_near(sources: Table, east: float, north: float) -> Any:
    apart = np.hypot(*(offsets_of(sources) - [east, north]).T)
    assert apart.min() < FWHM / 2, f"the nearest source is {apart.min():.1f} arcsec off"
    return sources[apart.argmin()]


def variables(sources: Table) -> Table:
    return sources[sources["flags"] & VARIABLE > 0]


def curve_of(result: Any, source: Any) -> Table:
    return result.fluxes[result.fluxes["id"] == source["id"]]


def scatter_over_error(sources: Table) -> float:
    sources = sources[sources["n_epochs"] > 1]
    return float(np.sqrt(np.average(sources["var_eta"], weights=sources["n_epochs"] - 1)))


def steady_season(seed: int, epochs: int = 6, size: int = 160) -> Figures:
    """With coloured noise, and one source of 1000σ in each epoch among the rest."""
    reach = 0.45 * size * PIXEL
    steady = steady_sources(seed, size**2 // 400, reach)
    steady[0, 2] = 1000.0
    nights = ordinary_nights(epochs, seed, size=size, red=1.0)
    result = aztecfilt.lightcurves(season(nights, steady, seed), threads=1)
    sources = result.sources
    brightest = row_near(sources, *steady[0, :2])
    gains = np.array([night.gain for night in nights])
    ratio = result.epochs["gain"] / gains
    return {
        "variables": len(variables(sources)),
        "least_prob": float(np.nanmin(sources["var_prob"])),
        "scatter": scatter_over_error(sources),
        "brightest_snr": float(brightest["flux"] / np.median(result.epochs["depth"])),
        "brightest_eta": float(brightest["var_eta"]),
        "gain_error": float(np.std(ratio / ratio.mean(), ddof=1)),
    }
