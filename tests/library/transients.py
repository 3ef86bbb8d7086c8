"""Transients added to one map of a season, and how often and how well they are found."""

import functools
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table, vstack
from scipy import ndimage, optimize
from scipy.special import log_ndtr, ndtr

import aztecfilt
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.opening import open_field
from aztecfilt.model.images import Floats
from aztecfilt.model.settings import Settings
from aztecfilt.preparation.template import make_psf
from tests.library.seasons import variables
from tests.library.tools import Figures

_SPACING = 7.0  # FWHM
_SURE_SNR = 8.0  # So few of these are missed that their pulls have no bias of selection.
_CATALOG_SNR = 5.0


class Host:
    """The map that gets the transients. They have the shape of its own template."""

    def __init__(self, path: Path) -> None:
        opened = open_field(Reader(), str(path), Settings())
        self.path = path
        self.coordinates = opened.sky.coordinates
        self.psf = make_psf(opened.field, symmetrize=True)
        self.fwhm = self.psf.shape.fwhm * opened.field.grid.size
        self.millijansky = opened.sky.unit.to_flux(self.psf.solid_angle, opened.field.grid.area)

    def lattice(self, random: np.random.Generator) -> Table:
        step = _SPACING * self.psf.shape.fwhm
        lines = (np.arange(random.uniform(0, step), n, step) for n in self.coordinates.shape[::-1])
        x, y = (each.ravel() + random.uniform(-1, 1, each.size) for each in np.meshgrid(*lines))
        ra, dec = self.coordinates.icrs(x, y)
        return Table({"ra": ra, "dec": dec, "column": x, "row": y})

    def write_with(self, transients: Table, target: Path) -> Path:
        half = len(self.psf.image) // 2 + 2
        stamp = np.pad(self.psf.image, 2)
        added = np.pad(np.zeros(self.coordinates.shape), half)
        for x, y, flux in transients["column", "row", "flux"]:
            shifted = ndimage.shift(stamp, (y % 1, x % 1), order=5)
            added[int(y) : int(y) + len(stamp), int(x) : int(x) + len(stamp)] += flux * shifted
        with fits.open(self.path) as hdus:
            image = hdus["image" if "image" in hdus else 0]
            image.data = image.data + added[half:-half, half:-half] / self.millijansky
            hdus.writeto(target, output_verify="ignore")
        return target


def _nearest(table: Table, places: Table) -> tuple[Any, Floats]:
    if not len(table):
        return np.zeros(len(places), int), np.full(len(places), np.inf)
    ours, theirs = (SkyCoord(each["ra"], each["dec"], unit="deg") for each in (places, table))
    index, apart, _ = ours.match_to_catalog_sky(theirs)
    return index, apart.arcsec


def _jumps(result: Any, ids: Any, path: Path) -> tuple[Floats, Floats]:
    """Each source's flux in this map less its mean in the others, and the error of that."""
    (epoch,) = np.flatnonzero(result.epochs["file"] == str(path))
    rows = np.searchsorted(result.sources["id"], ids)
    shape = (len(result.sources), len(result.epochs))
    flux, error = (np.reshape(result.fluxes[name], shape)[rows] for name in ("flux", "flux_err"))
    weight = np.nan_to_num(np.delete(error, epoch, 1) ** -2.0)
    total = np.where(weight.any(axis=1), weight.sum(axis=1), np.nan)
    others = np.nansum(np.delete(flux, epoch, 1) * weight, axis=1) / total
    return flux[:, epoch] - others, np.sqrt(error[:, epoch] ** 2 + 1 / total)


@functools.cache
def _clear_entries(path: Path) -> Table:
    catalog = aztecfilt.run(path, threads=1).catalog
    return catalog[catalog["snr"] > _CATALOG_SNR]


def _threshold(beams: float, epochs: int) -> float:
    """The S/N that one season in 100 passes, from the density of peaks in filtered white noise."""

    def excess(snr: float) -> float:
        peaks = beams * np.pi / 2 * snr * np.exp(-(snr**2) / 2) / (2 * np.pi) ** 1.5
        signs = 2
        tests = 2
        return signs * tests * (epochs if epochs > 2 else 1) * peaks - 0.01

    return optimize.brentq(excess, 2, 10)


def injected(
    paths: Sequence[Path],
    seed: int,
    snr: tuple[float, float] = (3.0, 30.0),
    with_catalog: bool = True,
) -> Table:
    """One round. Their S/N is log-uniform, in the better-covered part of the shared sky."""
    random = np.random.default_rng(seed)
    number = seed % len(paths)
    host = Host(paths[number])
    places = host.lattice(random)
    blank = aztecfilt.lightcurves(paths, positions=places["ra", "dec"], threads=1)
    listed = blank.sources[blank.sources["listed_as"] != ""]
    listed = listed[np.argsort(listed["listed_as"].astype(int))]
    error = _jumps(blank, listed["id"], host.path)[1]
    beams = np.isfinite(error).sum() * _SPACING**2 * 4 * np.log(2) / np.pi
    is_deep = error < 1.5 * np.nanquantile(error, 0.2)
    places = places[is_deep]
    places["snr"] = np.exp(random.uniform(*np.log(snr), len(places)))
    places["flux"] = places["snr"] * error[is_deep]
    # The search picks the best of the nearby places, which adds 2 to χ².
    places["predicted"] = ndtr(np.sqrt(places["snr"] ** 2 + 2) - _threshold(beams, len(paths)))

    with tempfile.TemporaryDirectory() as folder:
        changed = host.write_with(places, Path(folder, "changed.fits"))
        maps = [changed if path == host.path else path for path in paths]
        result = aztecfilt.lightcurves(maps, threads=1)
        if with_catalog:
            places["in_catalog"] = _nearest(_clear_entries(changed), places)[1] < host.fwhm / 2
            places["was_in_catalog"] = _nearest(_clear_entries(host.path), places)[1] < host.fwhm
    found = variables(result.sources)
    index, apart = _nearest(found, places)
    places["found"] = apart < 0.6 * host.fwhm
    jump, error = _jumps(result, (found or result.sources)["id"][index], changed)
    gain = result.epochs["gain"][result.epochs["file"] == str(changed)]
    places["pull"] = np.where(places["found"], (jump - places["flux"] / gain) / error, np.nan)
    places.meta["false"] = [int(np.sum(_nearest(places, found)[1] > host.fwhm))]
    return places


def _half_found(flux: Floats, found: Any) -> float:
    """From a probit curve in the logarithm of the flux."""
    sign = np.where(found, 1, -1)

    def cost(values: Floats) -> float:
        return -log_ndtr(sign * (np.log(flux) - values[0]) / np.exp(values[1])).sum()

    start = [np.log(np.median(flux)), -1.5]
    return float(np.exp(optimize.minimize(cost, start, method="Nelder-Mead").x[0]))


def transient_figures(paths: Sequence[Path], rounds: int, **options: Any) -> Figures:
    rows = vstack([injected(paths, seed, **options) for seed in range(rounds)])
    pulls = rows["pull"][(rows["snr"] > _SURE_SNR) & rows["found"]]
    new = rows[~rows["was_in_catalog"]]
    return {
        "injected": len(rows),
        "found": int(rows["found"].sum()),
        "predicted": float(rows["predicted"].sum()),
        "chance_error": float(np.sqrt(np.sum(rows["predicted"] * (1 - rows["predicted"])))),
        "sure": len(pulls),
        "sure_missed": int(np.sum((rows["snr"] > _SURE_SNR) & ~rows["found"])),
        "pull_mean": float(pulls.mean()),
        "pull_width": float(pulls.std()),
        "false": sum(rows.meta["false"]),
        "half_flux": _half_found(np.array(rows["flux"]), rows["found"]),
        "half_flux_in_catalog": _half_found(np.array(new["flux"]), new["in_catalog"]),
    }
