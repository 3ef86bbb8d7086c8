"""The figures of Perera et al. 2013, on mock fields with the properties that it describes."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from aztecfilt.commands import stages
from aztecfilt.commands.publication import Context
from aztecfilt.io.products.mock_files import write_field
from aztecfilt.mock.mock_field import MockField
from aztecfilt.model.settings import Settings
from aztecfilt.numerics.peaks import find_peaks
from aztecfilt.runtime.workspace import Workspace
from benchmarks import literal_recipe
from tests.library.tools import Figures, analyse, mock, nearest, periodic_filter


def _run(field: MockField, folder: Path, **settings: Any) -> Path:
    with Workspace() as workspace:
        if not (folder / "field.fits").exists():
            with (folder / "field.fits").open("wb") as file:
                write_field(file.fileno(), field, workspace)
        chosen = Settings(plots=False, deblend=False, min_coverage=0.3, **settings)
        stages.run(Context(chosen, workspace), str(folder / "field.fits"), folder / chosen.method)
    return folder / chosen.method


def denominator_errors(**settings: Any) -> Figures:
    """The largest relative error of D at 300 random pixels above 5% coverage."""
    field = mock(realizations=0, **settings)

    def power(k: np.ndarray) -> np.ndarray:
        return field.power(
            np.hypot(k, 0.004)
        )  # Flat at k = 0, so that every grid agrees on its mean.

    k = np.linspace(0, 0.71, 3000)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fits.BinTableHDU(Table({"K": k / 3, "POWER": power(k)})).writeto(folder / "psd.fits")
        fits.writeto(folder / "psf.fits", field.kernel)
        given = {kind: str(folder / f"{kind}.fits") for kind in ("psd", "psf")}
        with fits.open(_run(field, folder, zero_level=0.0, **given) / "filtered.fits") as hdus:
            region = np.argwhere(hdus["FRACTION"].data > 0.05)
            pixels = np.random.default_rng(0).choice(region, 300, replace=False)
            at = tuple(pixels.T)
            signal, ours = hdus["SIGNAL"].data[at], hdus["COVERAGE"].data[at]
            reported = hdus[0].header["DERR"]
    score, exact = periodic_filter(field.signal, field.weight, field.kernel, power, pixels)
    # Padded, so that the recipe is charged for its truncation alone.
    root = np.pad(np.sqrt(field.weight.astype(float)), (0, 576 - len(field.weight)))
    grid = literal_recipe.power_on_grid(k, power(k), root.shape, 1.0)
    literal = literal_recipe.denominator(
        root, literal_recipe.on_grid(field.kernel, root.shape), grid
    )
    return {
        "ours": np.abs(ours / exact - 1).max(),
        "reported": reported,
        "flux": (np.abs(signal - score / exact) * np.sqrt(exact)).max(),
        "literal": np.abs(literal[at] / exact - 1).max(),
    }


def filters_a_and_b(seed: int) -> Figures:
    """Section 5.3 and Table 1, with the paper's own finder: every peak of S/N above 3.5."""
    with tempfile.TemporaryDirectory() as name:
        a, b = (_run(mock(seed=seed), Path(name), method=m) for m in ("optimal", "matched"))
        names = ("FRACTION", "COVERAGE", "EMPIRICAL")
        fraction, coverage, t_a = (
            fits.getdata(a / "calibrated.fits", n, memmap=False) for n in names
        )
        t_b = fits.getdata(b / "calibrated.fits", "EMPIRICAL", memmap=False)
        cube = fits.getdata(a / "filtered.fits", "NOISE", memmap=False)
        eta = fits.getval(a / "calibrated.fits", "ETA")
        list_a, list_b = (Table.read(folder / "catalog.fits", hdu=1) for folder in (a, b))
    trusted, deep = fraction > 0.05, fraction > 0.7
    gain = np.sqrt(coverage) * (fraction > 0.3)
    figures = {
        "eta": eta,
        "t_over_d": np.mean(t_a[trusted] / coverage[trusted]),
        "sigma_scatter": np.std(np.sqrt(coverage[trusted] / t_a[trusted])),
        "noise_peaks": np.mean([len(find_peaks(plane * gain, 3.5)[0]) for plane in cube]),
    }
    only_b = nearest(list_a, list_b["x"], list_b["y"])[0] > 5
    for region, low, high in (("deep", 0.7, 2), ("outer", 0.3, 0.7)):
        inside = [(c["coverage"] > low) & (c["coverage"] <= high) for c in (list_a, list_b)]
        pixels = deep if region == "deep" else (fraction > 0.3) & ~deep
        figures[f"{region}_gain"] = t_a[pixels].mean() / t_b[pixels].mean() - 1
        figures |= {f"{region}_a": inside[0].sum(), f"{region}_b": inside[1].sum()}
        figures[f"{region}_only_b"] = (inside[1] & only_b).sum()
    return figures


def gain_with_roughness(scatter: float, fields: int) -> float:
    """The gain in weight of filter A over B above 70% coverage, measured on the same noise.

    Each pixel's weight is multiplied by a lognormal factor whose logarithm has the rms `scatter`.
    """
    variances = np.zeros(2)
    for seed in range(fields):
        field = mock(size=300, sources=0, realizations=0, seed=seed)
        factor = np.exp(scatter * np.random.default_rng(seed).normal(size=field.weight.shape))
        signal, *noise = (field.noise(index) / np.sqrt(factor) for index in range(-1, 8))
        for index, method in enumerate(("optimal", "matched")):
            given = {"coverage": field.weight * factor, "noise": noise, "method": method}
            result = analyse(field, signal, sky="none", deblend=False, **given)
            # Calibrated on the realizations, so this is the measured variance.
            variances[index] += np.mean(1 / result.coverage[field.coverage > 0.7])
    return float(variances[1] / variances[0] - 1)
