"""Stacks, dense lists, counts and flags where every beam holds several galaxies."""

import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

import aztecfilt
from aztecfilt.catalog.catalog import make_catalog
from aztecfilt.catalog.flags import Flag
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.model.counts_models import schechter, tabulated
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats, Mask
from aztecfilt.model.records import Catalog, Field, GaussianBeam
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.map_stages import CalibratedMap
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.deboosting import deboost
from aztecfilt.survey.map_counts import map_counts
from aztecfilt.survey.photometry import Photometry
from tests.library.real import reduce
from tests.library.survey import calibrated_field, calibrated_mock
from tests.library.tools import Figures, mock

_EGG_SIDE = 1860.0  # arcsec
_RIM = 0.05  # of the side
# Like the 250 µm counts: N0 per deg², S0 in mJy, and the slope.
COUNTS = (9000.0, 12.0, -1.2)


@dataclass(frozen=True, eq=False)
class DeepField:
    """Galaxies at `x` and `y` on a square map. `hint` is their flux at another wavelength.

    `fwhm` and `pixel` are in arcsec. The weights are rough, and fall at the rim.
    """

    x: Floats
    y: Floats
    flux: Floats
    hint: Floats
    size: int
    fwhm: float
    pixel: float
    rms: float
    seed: int = 0

    @classmethod
    def from_egg(cls, path: Path, band: int, fwhm: float, pixel: float, rms: float) -> Self:
        table, size = Table.read(path), int(_EGG_SIDE / pixel)
        ra, dec = (
            np.array(table[n]) - (table[n].min() + table[n].max()) / 2 for n in ("ra", "dec")
        )
        east = ra * np.cos(np.radians(np.array(table["dec"])))
        x, y = np.array([-east, dec]) * 3600 / pixel + (size - 1) / 2
        flux, hint = (np.array(table[f"S{each}"], float) for each in (band, 24))
        return cls(x, y, flux, hint, size, fwhm, pixel, rms)

    def within(self, margin: float = 0.0) -> Mask:
        """The galaxies that lie this share of the side inside the map."""
        offset = np.abs(np.array([self.x, self.y]) - (self.size - 1) / 2).max(axis=0)
        return offset < (0.5 - margin) * self.size

    @cached_property
    def sky(self) -> Floats:
        """A Gaussian is the product of one along x and one along y."""
        image, axis = np.zeros((self.size,) * 2), np.arange(self.size)
        for rows in np.array_split(np.arange(len(self.x)), 1 + len(self.x) // 5000):
            across, down = (
                0.5 ** np.minimum((2 * (axis - at[rows, None]) * self.pixel / self.fwhm) ** 2, 60)
                for at in (self.x, self.y)
            )
            image += (down.T * self.flux[rows]) @ across
        return image - image.mean()

    def planes(self) -> tuple[Floats, Floats]:
        """The map and its weights."""
        random, edge = np.random.default_rng(self.seed), np.arange(self.size) + 0.5
        falling = np.minimum(np.minimum(edge, edge[::-1]) / (1.5 * _RIM * self.size), 1) ** 2
        weight = np.outer(falling, falling) * random.lognormal(0, 0.15, self.sky.shape)
        weight = np.maximum(weight, 0.02) / self.rms**2
        return self.sky + random.normal(size=weight.shape) / np.sqrt(weight), weight

    def observed(self, workspace: Workspace, extra: Floats | float = 0.0) -> Calibrated:
        (signal, weight), beam = self.planes(), GaussianBeam(self.fwhm, self.fwhm)
        field = Field("deep", signal + extra, weight, PixelGrid.square(self.pixel), None, beam)
        return calibrated_field(field, workspace)

    def numbers(self, edges: Floats) -> tuple[Floats, Floats]:
        """The galaxies inside the rim in each bin, and their dN/dS."""
        number = np.histogram(self.flux[self.within(_RIM)], edges)[0]
        area = ((1 - 2 * _RIM) * self.size * self.pixel / 3600) ** 2
        return number, number / area / np.diff(edges)


def deblending(sky: DeepField, seen: Calibrated, listed: Mask, workspace: Workspace) -> Figures:
    photometry = Photometry(seen, sky.x[listed], sky.y[listed], Settings(), workspace)
    inner, figures = sky.within(_RIM)[listed], {}
    true = sky.flux[listed][inner]
    for name, hint in (("hinted", sky.hint[listed]), ("posterior", None)):
        found = photometry.fluxes(hint)[inner]
        figures[name] = np.sqrt(np.mean((found["median"] - true) ** 2))
        figures[f"{name}_inside"] = np.mean((found["low"] < true) & (true < found["high"]))
    return figures | {
        "linear": np.std(found["flux"] - true),
        "linear_pulls": np.std((found["flux"] - true) / found["error"]),
    }


def stacked(sky: DeepField, seen: Calibrated, edges: Any, workspace: Workspace) -> Floats:
    """[(flux over true, pull), group], for groups whose hints start at these edges."""
    listed = sky.within() & (sky.hint > edges[0])
    groups = np.digitize(sky.hint[listed], edges) - 1
    found = Photometry(seen, sky.x[listed], sky.y[listed], Settings(), workspace).stacks(groups)
    flux, error = np.array([(each.flux, each.error) for each in found]).T
    true = np.bincount(groups, sky.flux[listed]) / np.bincount(groups)
    return np.array([flux / true, (flux - true) / error])


def counted(sky: DeepField, seen: Calibrated, fewest: int, workspace: Workspace) -> Floats:
    """[(lower edge, measured over true, pull), bin], in the bins of `fewest` galaxies or more."""
    rows = map_counts(seen, 1.0, Settings(), workspace)
    number, true = sky.numbers(np.append(rows["flux_lo"], rows["flux_hi"][-1]))
    rows, true = rows[number >= fewest], true[number >= fewest]
    error = (rows["dnds_hi"] - rows["dnds_lo"]) / 2
    return np.array([rows["flux_lo"], rows["dnds"] / true, (rows["dnds"] - true) / error])


def deboosted(sky: DeepField, seen: Calibrated, catalog: Catalog) -> list[Mask]:
    """Whether each interval holds the truth, under 5σ, up to 8σ and above."""
    edges = np.geomspace(0.02, 30, 20) * np.median(catalog.amplitude_error)
    number, counts = sky.numbers(edges)
    prior = tabulated(np.sqrt(edges[1:] * edges[:-1])[number > 0], counts[number > 0])
    found = deboost(catalog.amplitude, catalog.amplitude_error, prior, seen.filter)
    near = KDTree(np.c_[sky.x, sky.y]).query_ball_point(
        np.c_[catalog.x, catalog.y], sky.fwhm / sky.pixel / 2
    )
    true = np.array([sky.flux[each].max(initial=0) for each in near])
    kind = np.digitize(catalog.amplitude / catalog.amplitude_error, (5, 8))
    inside = (found.low < true) & (true < found.high)
    return [inside[(kind == each) & (catalog.coverage > 0.5)] for each in range(3)]


def all_methods(sky: DeepField) -> dict[str, Any]:
    """For a sky whose hints are 24 µm fluxes in mJy."""
    with Workspace() as workspace:
        seen = sky.observed(workspace)
        catalog = make_catalog(seen, Settings(), workspace)
        return deblending(sky, seen, sky.within() & (sky.hint > 0.05), workspace) | {
            "stacks": stacked(sky, seen, (0.005, 0.02, 0.05, 0.15, 0.5), workspace),
            "counts": counted(sky, seen, 70, workspace),
            "deboosted": deboosted(sky, seen, catalog),
            "ridge": np.mean(catalog.flags & Flag.ON_RIDGE > 0),
            "resolved": np.mean(catalog.flags & Flag.RESOLVED > 0),
        }


def counts_of_mocks(fields: int, clustering: float) -> Floats:
    """[(flux, mean over input, its error, share of intervals that hold the input), bin]."""
    edges, tables = 10 ** (np.arange(2, 7) / 4), []
    for seed in range(fields):
        field = mock(
            size=240, pixel_size=6, fwhm=18, beam="gaussian", spectrum="white", rms=3,
            realizations=3, counts="schechter:{},{},{}".format(*COUNTS), min_flux=0.5,
            max_flux=200, clustering=clustering, seed=seed,
        )  # fmt: skip
        with Workspace() as workspace:
            seen = calibrated_mock(field, field.signal, workspace)
            tables.append(map_counts(seen, 1.0, Settings(bins=tuple(edges)), workspace))
    rows = np.array(tables)
    true = np.exp(schechter(*COUNTS)(np.linspace(edges[:-1], edges[1:], 200))).mean(axis=0)
    ratio, inside = rows["dnds"] / true, (rows["dnds_lo"] < true) & (true < rows["dnds_hi"])
    error = ratio.std(axis=0) / np.sqrt(fields)
    return np.array([rows["flux"].mean(axis=0), ratio.mean(axis=0), error, inside.mean(axis=0)])


def null_pulls(seen: Calibrated, lists: int, positions: int, workspace: Workspace) -> Floats:
    """Of stacks at random places above 30% coverage."""
    covered = np.argwhere(read(seen.observation.fraction) > 0.3)[:, ::-1]
    pulls = []
    for random in map(np.random.default_rng, range(lists)):
        x, y = (random.choice(covered, positions) + random.uniform(-0.5, 0.5, (positions, 2))).T
        stack = Photometry(seen, x, y, Settings(), workspace).stack()
        pulls.append(stack.flux / stack.error)
    return np.array(pulls)


def null_stacks(source: Path, lists: int, positions: int) -> Floats:
    with tempfile.TemporaryDirectory() as name, Workspace() as workspace:
        reduce(source, Path(name))
        maps = CalibratedMap.open(Reader(), f"{name}/calibrated.fits")
        return null_pulls(maps.calibrated, lists, positions, workspace)


def beside_published(source: Path, published: Path, **settings: Any) -> Any:
    """Our photometry at a published list's positions, with its columns."""
    with tempfile.TemporaryDirectory() as name:
        reduce(source, Path(name), **settings)
        return aztecfilt.photometry(name, published)
