"""Total fluxes and sizes of resolved sources, and the beam as the sources show it."""

from typing import Any

import numpy as np
from astropy.table import Table

from aztecfilt.mock.mock_field import MockField
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats
from aztecfilt.model.records import Field
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.beam_fit import fitted_beam
from aztecfilt.runtime.workspace import Workspace
from tests.library.tools import Figures, analyse, lattice, mock, nearest

RESOLVED = 128
FWHM, PIXEL = 12.0, 3.0  # arcsec
_SIZE, _SPACING = 360, 44  # pixels


def _ellipse(truth: Any, shape: tuple[int, ...]) -> Floats:
    """A source of unit total flux, seen through the Gaussian beam. East is towards higher x."""
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    east, north = (columns - truth["x"]) * PIXEL, (rows - truth["y"]) * PIXEL
    sine, cosine = np.sin(np.radians(truth["pa"])), np.cos(np.radians(truth["pa"]))
    major, minor = np.hypot(truth["major"], FWHM), np.hypot(truth["minor"], FWHM)
    along, across = (east * sine + north * cosine) / major, (east * cosine - north * sine) / minor
    return FWHM**2 / (major * minor) * 0.5 ** (4 * (along**2 + across**2))


def _snr_of_unit_flux(field: MockField, image: Floats, as_point: Floats) -> float:
    """As a point's fit sees the source, from the true spectrum."""
    k = np.hypot(np.fft.fftfreq(_SIZE)[:, None], np.fft.fftfreq(_SIZE))
    power = field.power(k) / field.power(k).mean() * field.settings.rms**2
    source, point = np.fft.fft2(image), np.fft.fft2(as_point)
    overlap = np.mean((source * point.conj()).real / power)
    return float(overlap / np.sqrt(np.mean(np.abs(point) ** 2 / power)))


def elliptical_field(seed: int, spectrum: str = "red") -> tuple[MockField, Floats, Table]:
    """A mock, its signal and its truth: ellipses of 0.75 to 2.5 beams, and as many points.

    The S/N is log-uniform from 20 to 100.
    """
    field = mock(
        size=_SIZE, fwhm=FWHM, beam="gaussian", spectrum=spectrum, coverage="uniform", sources=0,
        realizations=6, seed=seed,
    )  # fmt: skip
    random, (x, y) = np.random.default_rng(seed), lattice(_SIZE, _SPACING, seed)
    axes = np.sort(random.uniform(0.75, 2.5, (2, len(x))), axis=0) * FWHM * (np.arange(len(x)) % 2)
    truth = Table({"x": x, "y": y, "minor": axes[0], "major": axes[1]})
    truth["pa"], truth["total"] = random.uniform(0, 180, len(x)), 0.0
    signal = field.signal.astype(float)
    for row, snr in zip(truth, 20 * 5 ** random.random(len(x)), strict=True):
        image = _ellipse(row, signal.shape)
        point = _ellipse(dict(row) | {"major": 0, "minor": 0}, signal.shape)
        row["total"] = snr / _snr_of_unit_flux(field, image, point)
        signal += row["total"] * image
    return field, signal, truth


def size_figures(fields: int, **options: Any) -> Figures:
    """Over the ellipses and the points of several mocks under 1/f³ noise."""
    rows = []
    for seed in range(fields):
        field, signal, truth = elliptical_field(seed)
        catalog = analyse(field, signal, threshold=5, **options).catalog
        found = nearest(catalog, truth["x"], truth["y"])[1]
        owner = nearest(truth, catalog["x"], catalog["y"])[1]
        found["entries"] = [(owner["total"] == total).sum() for total in truth["total"]]
        rows.append((found, truth))
    found, truth = (
        np.concatenate([each.as_array() for each in part]) for part in zip(*rows, strict=True)
    )
    wide, resolved = truth["major"] > 0, found["flags"] & RESOLVED > 0
    both = wide & resolved

    def pulls(column: str, true: str) -> Floats:
        return ((found[column] - truth[true]) / found[f"{column}_err"])[both]

    turn = (found["size_pa"] - truth["pa"] + 90) % 180 - 90
    ratios = np.concatenate([found[f"size_{n}"][both] / truth[n][both] for n in ("major", "minor")])
    return {
        "ellipses": wide.sum(),
        "one_entry": np.mean(found["entries"][wide] == 1),
        "resolved": resolved[wide].mean(),
        "total_pull_mean": pulls("flux_total", "total").mean(),
        "total_pull_width": pulls("flux_total", "total").std(),
        "size_ratio": np.median(ratios),
        "size_error": np.median(np.abs(ratios - 1)),
        "size_pull_width": np.std([pulls("size_major", "major"), pulls("size_minor", "minor")]),
        "angle_pull_width": np.std((turn / found["size_pa_err"])[both]),
        "points_resolved": resolved[~wide].mean(),
    }


def limit_coverage(fields: int) -> Figures:
    """How often `size_limit` lies above the size of sources that are too small to resolve."""
    covered = []
    for seed in range(fields):
        field, _, truth = elliptical_field(seed)
        random, signal = np.random.default_rng(seed), field.signal.astype(float)
        truth["major"] = truth["minor"] = random.uniform(0, 0.6, len(truth)) * FWHM
        truth["total"] = truth["total"][::2].min() * random.uniform(0.4, 2, len(truth))
        signal += sum(row["total"] * _ellipse(row, signal.shape) for row in truth)
        found = nearest(analyse(field, signal).catalog, truth["x"], truth["y"])[1]
        covered.append((found["size_limit"] >= truth["major"])[found["flags"] & RESOLVED == 0])
    return {"sources": sum(map(len, covered)), "covered": np.concatenate(covered).mean()}


def companion(seed: int) -> Figures:
    """An 8σ point, 2.5 FWHM from a 500σ source that is 25% wider than the beam."""
    settings = {"size": 200, "sources": 0, "realizations": 6, "seed": seed}
    field, wider = mock(fwhm=15, **settings), mock(fwhm=15 * 1.25, **settings)
    places = (
        100.3
        + 99.6j
        + np.array([0, 12.5]) * np.exp(2j * np.pi * np.random.default_rng(seed).random())
    )
    x, y = places.real, places.imag
    flux = np.array([500, 8]) * analyse(field).coverage[100, 100] ** -0.5
    signal = field.signal + wider.sky(x[:1], y[:1], flux[:1]) + field.sky(x[1:], y[1:], flux[1:])
    catalog = analyse(field, signal, threshold=5).catalog
    found = nearest(catalog, x, y)[0] < 2.5
    return {"found": float(found[1]), "extra": len(catalog) - found.sum()}


def fitted_width(seed: int, fwhm: float, **settings: Any) -> float:
    """What `--fwhm fit` gives for a mock's Gaussian beam, over the truth."""
    defaults = {"size": 300, "beam": "gaussian", "sources": 30, "min_flux": 5, "realizations": 0}
    field = mock(fwhm=fwhm, seed=seed, **defaults | settings)
    given = Field("mock", field.signal, field.weight, PixelGrid.square(PIXEL))
    with Workspace() as workspace:
        beam = fitted_beam(given, Settings(), workspace)
    return float(np.sqrt(beam.major * beam.minor) / fwhm)
