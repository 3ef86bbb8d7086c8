"""Completeness, deboosting, counts and photometry against known skies."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

import aztecfilt
from aztecfilt.catalog.catalog import make_catalog
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.io.maps.in_memory import ArrayRealizations
from aztecfilt.mock.mock_field import MockField
from aztecfilt.model.counts_models import schechter
from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Floats
from aztecfilt.model.records import BeamImage, Field, GaussianBeam
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.reduction import Reduction
from aztecfilt.reduction.calibration import calibrate
from aztecfilt.runtime.planes import read
from aztecfilt.runtime.workspace import Workspace
from aztecfilt.survey.completeness import Completeness, measure_completeness
from aztecfilt.survey.counts import number_counts
from aztecfilt.survey.deboosting import deboost
from aztecfilt.survey.injection import MATCH_RADIUS
from aztecfilt.survey.photometry import Photometry
from tests.library.tools import Figures, analyse, gaussian, lattice, mock, nearest

# Like the 1.1 mm counts: N0 per deg², S0 in mJy, and the slope.
COUNTS = (1800.0, 2.0, -1.8)


def calibrated_field(field: Field, workspace: Workspace) -> Calibrated:
    return calibrate(Reduction(field, Settings(), workspace).filtered, Settings(), workspace)


def calibrated_mock(field: MockField, signal: Floats, workspace: Workspace) -> Calibrated:
    grid = PixelGrid.square(field.settings.pixel_size)
    kernel = BeamImage(field.kernel, grid, "kernel", 1.0)
    noise = ArrayRealizations([field.noise(index) for index in range(len(field))], signal.shape)
    return calibrated_field(
        Field("mock", signal, field.weight, grid, noise, None, kernel), workspace
    )


def _against_the_pipeline(
    fast: Completeness, run: Any, fraction: Floats, fwhm: float, rounds: int
) -> Figures:
    """Inject into the raw map, run everything, and compare the shares recovered in five bins."""
    blank, flux, found = run(*np.empty((3, 0))), [], []
    for seed in range(rounds):
        # Sparse, since a map that is its own noise counts faint injections as more of it. Each
        # round starts anywhere in a cell, since all rounds share one noise.
        spacing, side = 14 * fwhm, min(fraction.shape) - 1
        start = np.random.default_rng([1, seed]).uniform(0, spacing, 2)
        x, y = (v.ravel() for v in np.meshgrid(*(np.arange(s, side, spacing) for s in start)))
        keep = fraction[np.rint(y).astype(int), np.rint(x).astype(int)] >= 0.3
        keep &= nearest(blank, x, y)[0] > fwhm
        level = np.geomspace(fast.flux_at(0.1), fast.flux_at(0.97), 1000)
        flux.append(np.random.default_rng(seed).choice(level, keep.sum()))
        catalog = run(x[keep], y[keep], flux[-1])
        found.append(nearest(catalog, x[keep], y[keep])[0] < MATCH_RADIUS * fwhm)
    slow_flux, slow_found, edges = (
        np.concatenate(flux),
        np.concatenate(found),
        np.geomspace(*level[[0, -1]], 6),
    )
    shares, variances = [], []
    for values, hits in (
        (slow_flux, slow_found),
        (fast.injections["flux"], np.isfinite(fast.injections["found_flux"])),
    ):
        tried, recovered = (np.histogram(v, edges)[0] for v in (values, values[hits]))
        shares.append(recovered / tried)
        variances.append((recovered + 1) * (tried - recovered + 1) / (tried + 2) ** 3)
    pulls = (shares[1] - shares[0]) / np.sqrt(sum(variances))
    return {
        "slow_injections": len(slow_flux),
        "largest_pull": np.abs(pulls).max(),
        "mean_difference": np.mean(shares[1] - shares[0]),
    }


def completeness_on_a_mock(injections: int, rounds: int, **settings: Any) -> Figures:
    field = mock(realizations=6, **settings)
    with Workspace() as workspace:
        calibrated, start = calibrated_mock(field, field.signal, workspace), time.perf_counter()
        fast = measure_completeness(
            calibrated, 1.0, Settings(injections=injections, min_coverage=0.3), workspace
        )
        seconds = time.perf_counter() - start

    def run(x: Floats, y: Floats, flux: Floats) -> Any:
        return analyse(field, field.signal + field.sky(x, y, flux)).catalog

    fraction = read(calibrated.observation.fraction)
    figures = _against_the_pipeline(fast, run, fraction, field.settings.fwhm / 3, rounds)
    return figures | {"seconds": seconds, "injections": len(fast.injections)}


def completeness_on_scuba2(path: Path, injections: int, rounds: int) -> Figures:
    signal, weight = fits.getdata(path, 0)[0], 1 / fits.getdata(path, "VARIANCE")[0]
    with Workspace() as workspace:
        field = Field(path.name, signal, weight, PixelGrid.square(4), None, GaussianBeam(14, 14))
        calibrated = calibrated_field(field, workspace)
        fast = measure_completeness(
            calibrated, 1.0, Settings(injections=injections, min_coverage=0.3), workspace
        )

    def run(x: Floats, y: Floats, flux: Floats) -> Any:
        sky = sum(s * gaussian(signal.shape, *at, 3.5) for s, *at in zip(flux, x, y, strict=True))
        return aztecfilt.find_sources(signal + sky, coverage=weight, fwhm=14, pixel_size=4).catalog

    return _against_the_pipeline(fast, run, read(calibrated.observation.fraction), 3.5, rounds)


def _schechter_sky(field: MockField) -> Floats:
    """x, y and flux of every source above 0.2 mJy."""
    random, size = np.random.default_rng([7, field.settings.seed]), field.settings.size
    flux = np.geomspace(0.2, 60, 4000)
    numbers = np.cumsum(np.exp(schechter(*COUNTS)(flux)) * np.gradient(flux))
    count = random.poisson(numbers[-1] * (size * field.settings.pixel_size / 3600) ** 2)
    drawn = np.interp(random.random(count) * numbers[-1], numbers, flux)
    return np.array([*random.uniform(0, size - 1, (2, count)), drawn])


def schechter_fields(fields: int, injections: int, **settings: Any) -> dict[str, Any]:
    """Deboosting, and with `injections` above 0 the counts too, each field on its own.

    An entry's truth is the brightest source within half a FWHM of it, or 0.
    """
    edges, rows, tables = 10 ** (np.arange(-1, 6) / 8), [], []
    for seed in range(fields):
        field = mock(**{"sources": 0, "realizations": 6, "fwhm": 18, "seed": seed, **settings})
        sky = _schechter_sky(field)
        with Workspace() as workspace:
            calibrated = calibrated_mock(field, field.signal + field.sky(*sky), workspace)
            found = make_catalog(calibrated, Settings(), workspace)
            if injections:
                recovery = measure_completeness(
                    calibrated, 1.0, Settings(injections=injections, seed=seed), workspace
                )
                tables.append(
                    number_counts(found.amplitude, found.expected_false, recovery, edges, seed)
                )
        result = deboost(
            found.amplitude, found.amplitude_error, schechter(*COUNTS), calibrated.filter
        )
        close = (
            np.hypot(found.x[:, None] - sky[0], found.y[:, None] - sky[1]) < field.settings.fwhm / 6
        )
        snr = found.amplitude / found.amplitude_error
        columns = [
            (close * sky[2]).max(axis=1),
            found.amplitude,
            result.median,
            result.low,
            result.high,
        ]
        rows.append(np.column_stack(columns)[(snr > 4) & (snr < 6)])
    truth, raw, median, low, high = np.concatenate(rows).T
    figures: dict[str, Any] = {
        "sources": len(truth),
        "raw_ratio": 1 / np.median(truth / raw),
        "deboosted_ratio": 1 / np.median(truth / median),
        "in_interval": np.mean((truth > low) & (truth < high)),
    }
    if tables:
        every, fine = np.array(tables), np.linspace(edges[:-1], edges[1:], 200)
        expected = np.exp(schechter(*COUNTS)(fine)).mean(axis=0)
        figures["counts"] = {
            "flux": every["flux"].mean(axis=0),
            "completeness": every["completeness"].mean(axis=0),
            "ratio": every["dnds"].mean(axis=0) / expected,
            "ratio_error": every["dnds"].std(axis=0) / expected / np.sqrt(fields),
            "in_interval": ((every["dnds_lo"] < expected) & (expected < every["dnds_hi"])).mean(
                axis=0
            ),
        }
    return figures


def photometry(fields: int, **settings: Any) -> Figures:
    noise, pair, stacked, settings = (
        [],
        [],
        [],
        {"fwhm": 12, "sources": 0, "realizations": 6, **settings},
    )
    for seed in range(fields):
        field, random = mock(seed=seed, **settings), np.random.default_rng(seed)
        size, fwhm = field.settings.size, field.settings.fwhm / 3
        covered = np.argwhere(field.coverage > 0.35)[:, ::-1]
        with Workspace() as workspace:

            def measure(
                signal: Floats, x: Floats, y: Floats, field: MockField = field
            ) -> Photometry:
                calibrated = calibrated_mock(field, signal, workspace)
                return Photometry(calibrated, x, y, Settings(), workspace)

            x, y = (random.choice(covered, 1000) + random.uniform(-0.5, 0.5, (1000, 2))).T
            blank = measure(field.signal, x, y).fluxes()
            noise.append(blank["flux"] / blank["error"])
            faint = 0.3 * blank["error"].min()
            stack = measure(field.signal + field.sky(x, y, np.full(1000, faint)), x, y).stack()
            stacked.append([(stack.flux - faint) / stack.error, stack.flux / faint])

            x, y = lattice(size, 7 * fwhm, seed, margin=size / 5)
            turn = 2 * np.pi * random.random(len(x))
            x, y = (
                np.append(x, x + fwhm / 2 * np.cos(turn)),
                np.append(y, y + fwhm / 2 * np.sin(turn)),
            )
            flux = np.repeat([20.0, 8.0], len(turn))
            found = measure(field.signal + field.sky(x, y, flux), x, y).fluxes()
            pair.append(((found["flux"] - flux) / found["error"]).reshape(2, -1))
    pulls, (stack_pulls, ratios) = np.hstack(pair), np.array(stacked).T
    return {
        "noise_width": np.concatenate(noise).std(),
        "bright_mean": pulls[0].mean(),
        "faint_mean": pulls[1].mean(),
        "pair_width": pulls.std(),
        "stack_ratio": ratios.mean(),
        "stack_pull_rms": np.sqrt(np.mean(stack_pulls**2)),
        "stack_within_error": np.mean(np.abs(stack_pulls) < 1),
    }


def cross_photometry(one: Any, other: Any) -> Figures:
    """The sources above 5σ of one real map, measured on another."""
    rows, figures = one["snr"] > 5, {}
    sources = (
        str(other.meta["folder"] / "calibrated.fits"),
        str(one.meta["folder"] / "catalog.fits"),
    )
    with tempfile.TemporaryDirectory() as name:
        for label, align in (("aligned", True), ("unaligned", False)):
            output = Path(name, f"{label}.fits")
            aztecfilt.photometry(*sources, output=output, align=align)
            found = Table.read(output, hdu=1)[rows]
            error = np.hypot(found["flux_err"], one["flux_err"][rows])
            figures[f"{label}_ratio"] = np.median(found["flux"] / one["flux"][rows])
            figures[f"{label}_pull_rms"] = np.sqrt(
                np.mean(((found["flux"] - one["flux"][rows]) / error) ** 2)
            )
    offset = np.hypot(found.meta["OFFEAST"], found.meta["OFFNORTH"])
    return figures | {"sources": rows.sum(), "pointing_offset": offset}
