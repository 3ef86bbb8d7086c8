"""Is every entry a source, and every error bar true?"""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from scipy.ndimage import distance_transform_edt
from scipy.signal import fftconvolve

import aztecfilt
from aztecfilt.model.images import Floats
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace
from tests.library.survey import calibrated_mock
from tests.library.tools import Figures, analyse, error_at, gaussian, lattice, mock, nearest


def crowded_field(seed: int, widened: float = 1.0) -> Figures:
    """A 500σ source, an 8σ one 3 FWHM from it, and pairs of 30σ and 20σ one FWHM apart.

    `widened` makes the bright source that much wider than the template.
    """
    fwhm, settings = 6, {"size": 300, "sources": 0, "realizations": 6, "seed": seed}
    field = mock(fwhm=3 * fwhm, **settings)
    turns = np.exp(2j * np.pi * np.random.default_rng(seed).random(5))
    centres = 150 + 150j + 55 * turns[0] * 1j ** np.arange(4)
    places = np.array([150.3 + 149.6j, 150.3 + 149.6j + 3 * fwhm * turns[0] * 1j**0.5])
    places = np.concatenate([places, centres, centres + fwhm * turns[1:]])
    x, y = places.real, places.imag
    flux = np.repeat([500, 8, 30, 20], [1, 1, 4, 4]) * error_at(analyse(field).coverage, x, y)
    bright = mock(fwhm=3 * fwhm * widened, **settings).sky(x[:1], y[:1], flux[:1])
    found = analyse(field, field.signal + bright + field.sky(x[1:], y[1:], flux[1:]), threshold=5)
    distance, match = nearest(found.catalog, x, y)
    pulls = np.array((match["flux"] - flux) / match["flux_err"])[distance < fwhm / 3]
    return {
        "missed": len(x) - len(pulls),
        "extra": len(found.catalog) - len(pulls),
        "faint_found": float(distance[1] < fwhm / 3),
        "pull_rms": float(np.sqrt(np.mean(pulls**2))),
        "pull_max": float(np.abs(pulls).max()),
    }


def close_companion(seed: int, **settings: Any) -> Figures:
    """A 30σ point one FWHM from a 900σ one."""
    fwhm, random = 4, np.random.default_rng(seed)
    field = mock(size=160, fwhm=3 * fwhm, sources=0, realizations=4, seed=seed, **settings)
    places = (
        80 + 80j + random.random(2) @ [1, 1j] + np.array([0, fwhm * 1j ** random.uniform(0, 4)])
    )
    x, y = places.real, places.imag
    flux = np.array([900, 30]) * error_at(analyse(field).coverage, x, y)
    catalog = analyse(field, field.signal + field.sky(x, y, flux), threshold=5).catalog
    distance, (bright, faint) = nearest(catalog, x, y)
    listed = distance[1] < fwhm / 3
    return {
        "listed": float(listed),
        "flagged": float(not listed and bright["flags"] & 8 > 0),
        "pull": (faint["flux"] - flux[1]) / faint["flux_err"] if listed else np.nan,
    }


def _injected(run: Any, blank: aztecfilt.Result, fwhm: float, pixel: float, seed: int) -> Floats:
    """[source]: coverage, and pulls of flux, x and y. S/N is log-uniform from 5 to 50."""
    x, y = lattice(min(blank.signal.shape), 7 * fwhm, seed)
    error = error_at(blank.coverage, x, y)
    # Not on a source that the map already holds.
    keep = error < 4 * blank.coverage.max() ** -0.5
    for least, beams in ((5, 1.5), (20, 8)):
        if len(real := blank.catalog[blank.catalog["snr"] > least]):
            keep &= nearest(real, x, y)[0] > beams * fwhm
    x, y = x[keep], y[keep]
    flux = error[keep] * 5 * 10 ** np.random.default_rng(seed).random(len(x))
    distance, found = nearest(run(x, y, flux).catalog, x, y)
    pulls = [(found["flux"] - flux) / found["flux_err"]]
    pulls += [
        (found[axis] - true) * pixel / found["pos_err"] for axis, true in (("x", x), ("y", y))
    ]
    return np.column_stack([found["coverage"], *pulls])[distance < fwhm]


def _pull_figures(rows: Floats, split: float) -> Figures:
    figures: Figures = {}
    for region, part in (("centre", rows[rows[:, 0] > split]), ("rim", rows[rows[:, 0] <= split])):
        figures[f"{region}_count"] = len(part)
        figures[f"{region}_within"] = float(np.mean(np.abs(part[:, 1]) < 1))
        for name, values in (("flux", part[:, 1]), ("position", part[:, 2:])):
            figures[f"{region}_{name}_mean"] = float(values.mean())
            figures[f"{region}_{name}_width"] = float(values.std())
    return figures


def mock_pulls(fields: int, **settings: Any) -> Figures:
    rows = []
    for seed in range(fields):
        field = mock(**{"fwhm": 12, "sources": 0, "realizations": 4, "seed": seed, **settings})

        def run(x: Floats, y: Floats, flux: Floats, field: Any = field) -> aztecfilt.Result:
            return analyse(field, field.signal + field.sky(x, y, flux), min_coverage=0.05)

        blank = analyse(field, min_coverage=0.05)
        rows.append(_injected(run, blank, field.settings.fwhm / 3, 3, seed))
    return _pull_figures(np.concatenate(rows), 0.5)


def _observed_pulls(
    maps: list[tuple[Floats, Floats]], fwhm: float, pixel: float, rounds: int
) -> Figures:
    """Gaussians added to observed signals, given with their weights, that have no realizations."""
    rows, options = [], {"fwhm": fwhm, "pixel_size": pixel, "min_coverage": 0.05}
    for number, planes in enumerate(maps):

        def run(x: Floats, y: Floats, flux: Floats, planes: Any = planes) -> aztecfilt.Result:
            signal, weight = planes
            sky = sum(
                s * gaussian(signal.shape, *at, fwhm / pixel)
                for s, *at in zip(flux, x, y, strict=True)
            )
            return aztecfilt.find_sources(signal + sky, coverage=weight, **options)

        blank = aztecfilt.find_sources(planes[0], coverage=planes[1], **options)
        seeds = range(number * rounds, (number + 1) * rounds)
        rows += [_injected(run, blank, fwhm / pixel, pixel, seed) for seed in seeds]
    return _pull_figures(np.concatenate(rows), 0.3)


def scuba2_pulls(paths: list[Path], rounds: int) -> Figures:
    maps = [(fits.getdata(path, 0)[0], 1 / fits.getdata(path, "VARIANCE")[0]) for path in paths]
    return _observed_pulls(maps, 14, 4, rounds)


def spire_pulls(paths: list[Path], rounds: int) -> Figures:
    maps = [(fits.getdata(path, "image"), fits.getdata(path, "coverage")) for path in paths]
    return _observed_pulls(maps, 18.2, 6, rounds)


def near_gaps(fields: int, realizations: int, size: int = 300) -> Figures:
    """S/N within one beam of a hole or an edge, under 1/f³ noise."""
    values, uncorrected = [], []
    for seed in range(fields):
        field = mock(
            size=size, fwhm=15, beam="gaussian", spectrum="red", coverage="uniform", sources=0,
            realizations=realizations, seed=seed,
        )  # fmt: skip
        seen = np.ones((size, size), bool)
        for x, y, radius in np.random.default_rng(seed).uniform(0, [size, size, 8], (size // 8, 3)):
            seen &= gaussian(seen.shape, x, y, 2 * radius + 2) < 0.5
        maps = calibrated_mock(field, np.where(seen, field.signal, np.nan), Workspace(1))
        signal, coverage = read(maps.signal), read(maps.coverage)
        near = seen & (distance_transform_edt(np.pad(seen, 1))[1:-1, 1:-1] <= 5)
        values.append((signal * np.sqrt(coverage))[near])
        uncorrected.append(signal[near] * np.sqrt(coverage.max()))
    return {
        "width": float(np.sqrt(np.nanmean(np.concatenate(values) ** 2))),
        "scatter_between_maps": float(np.std([np.sqrt(np.nanmean(v**2)) for v in values])),
        "kept": float(np.isfinite(np.concatenate(values)).mean()),
        "error_over_centre": float(np.nanstd(np.concatenate(uncorrected))),
    }


def false_entries(fields: int, **settings: Any) -> Figures:
    """An entry is false if no true source lies within 0.75 FWHM of it."""
    totals = np.zeros(3)
    for seed in range(fields):
        field = mock(**{"size": 256, "fwhm": 12, "realizations": 4, "seed": seed, **settings})
        catalog, (x, y, _) = analyse(field).catalog, field.sources
        apart = np.hypot(*(np.subtract.outer(catalog[n].data, v) for n, v in (("x", x), ("y", y))))
        false = apart.min(axis=1, initial=np.inf) > 0.75 * field.settings.fwhm / 3
        totals += false.sum(), catalog["false_prob"].sum(), catalog.meta["NFALSE"]
    return dict(zip(("false", "sum_of_false_prob", "expected"), totals.tolist(), strict=True))


def confusion(fields: int) -> Figures:
    """Bright sources on a sky of faint ones whose rms is 2.5 times the deepest pixels' noise."""
    errors: dict[str, list[Floats]] = {"without": [], "with": [], "measured": []}
    for seed in range(fields):
        field = mock(
            size=360,
            fwhm=10,
            beam="gaussian",
            spectrum="white",
            sources=0,
            realizations=4,
            seed=seed,
        )
        random = np.random.default_rng(seed)
        faint = fftconvolve(
            random.poisson(0.5, (360, 360)) * random.random((360, 360)), field.kernel, "same"
        )
        rms = 2.5 * field.settings.rms
        x, y = lattice(360, 28, seed)
        x, y = np.array([x, y])[:, error_at(field.coverage, x, y) < 0.35**-0.5]
        signal = field.signal + faint * rms / faint.std() + field.sky(x, y, np.full(len(x), 80.0))
        choices = ({"deblend": False, "sky": "none"}, {"confusion": rms}, {})
        for name, options in zip(errors, choices, strict=True):
            found = nearest(analyse(field, signal, **options).catalog, x, y)[1]
            errors[name].append(np.column_stack([found["flux"] - 80, found["flux_err"]]))
    figures = {}
    for name, parts in errors.items():
        off, stated = np.concatenate(parts).T
        figures |= {f"scatter_{name}": off.std(), f"pull_width_{name}": (off / stated).std()}
    return figures
