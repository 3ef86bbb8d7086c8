"""Coadds and joint catalogs, through the commands' own jobs."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from aztecfilt.commands import coadd as coadd_command
from aztecfilt.commands import multiband as multiband_command
from aztecfilt.commands.publication import Context
from aztecfilt.io.products.mock_files import write_truth, write_view
from aztecfilt.mock.recipe import MockSettings, SeriesSettings
from aztecfilt.mock.series import MockSeries, View
from aztecfilt.model.images import Floats
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.workspace import Workspace
from tests.library.real import positions, reduce
from tests.library.tools import Figures, nearest

_PLAIN = {"beam": "gaussian", "spectrum": "white", "coverage": "uniform", "realizations": 0}


def write_series(
    series: MockSeries, views: Sequence[View], folder: Path
) -> tuple[list[str], Table]:
    paths = [folder / f"map{number}.fits" for number in range(len(views))]
    with Workspace(1) as workspace:
        for path, view in zip(paths, views, strict=True):
            with path.open("wb") as file:
                write_view(file.fileno(), series, view, workspace)
    with (folder / "truth.fits").open("wb") as file:
        write_truth(file.fileno(), series)
    return list(map(str, paths)), Table.read(folder / "truth.fits")


def coadd(sources: Sequence[Any], folder: Path, **settings: Any) -> Any:
    """The catalog of a coadd, with the table of its inputs in `meta`."""
    chosen = Settings(plots=False, **settings)
    with Workspace() as workspace:
        coadded = coadd_command.coadd(
            Context(chosen, workspace, unattended=True),
            list(map(str, sources)),
            [chosen] * len(sources),
            folder / "field.fits",
        )
    catalog = reduce(folder / "field.fits", folder)
    catalog.meta["inputs"] = coadded.inputs
    return catalog


def multiband(
    sources: Sequence[Any], folder: Path, beams: Sequence[Any] = (), **settings: Any
) -> Any:
    each = [
        Settings(plots=False, beam=beam and str(beam), **settings)
        for beam in beams or [None] * len(sources)
    ]
    with Workspace() as workspace:
        multiband_command.multiband(
            Context(each[0], workspace), list(map(str, sources)), each, folder
        )
    return Table.read(folder / "catalog.fits", hdu=1)


def _isolated(truth: Table, arcsec: float) -> Any:
    return positions(truth).match_to_catalog_sky(positions(truth), 2)[1].arcsec > arcsec


def _in_the_middle(series: MockSeries, share: float) -> Any:
    return np.hypot(*series.places) < share * series.settings.size * series.settings.pixel_size


def six_nights(seed: int, **options: Any) -> Table:
    """For each source: its flux, and that of its entry, with the stated and the ideal error.

    The nights are turned and shifted, with 3.5 pixels a beam and pointing errors of 0.2 beams.
    """
    settings = MockSettings(
        size=240, fwhm=10.5, sources=110, min_flux=8, max_flux=60, seed=seed, **_PLAIN
    )
    series = MockSeries(settings, SeriesSettings(repeats=6, pointing=0.2))
    views = [series.view(0, night) for night in range(6)]
    with tempfile.TemporaryDirectory() as name:
        sources, truth = write_series(series, views, Path(name))
        catalog = coadd(sources, Path(name), **options)
    truth = truth[_isolated(truth, 2.5 * settings.fwhm) & _in_the_middle(series, 0.42)]
    found = catalog[positions(truth).match_to_catalog_sky(positions(catalog))[0]]
    weight = sum((view.field.kernel**2).sum() / view.field.settings.rms**2 for view in views)
    inputs, pointing = catalog.meta["inputs"], np.array([view.pointing for view in views])
    missed = np.c_[inputs["offset_east"], inputs["offset_north"]] - pointing
    rows = Table({"true": truth["flux"], "flux": found["flux"], "error": found["flux_err"]})
    rows["ideal"], rows["pointing"] = (
        weight**-0.5,
        (missed - missed.mean(axis=0)).std() / settings.fwhm,
    )
    return rows


def coadd_figures(fields: int, **options: Any) -> Figures:
    rows = np.concatenate([six_nights(seed, **options).as_array() for seed in range(fields)])
    return {
        "sources": len(rows),
        "flux_ratio": rows["flux"].sum() / rows["true"].sum(),
        "error_ratio": np.median(rows["error"] / rows["ideal"]),
        "pull_width": np.std((rows["flux"] - rows["true"]) / rows["error"]),
        "pointing_left": rows["pointing"].mean(),
    }


def real_coadd(singles: Sequence[Any], folder: Path, radius: float) -> Figures:
    """Against the single maps' catalogs, on the sources above 8σ in each."""
    catalog, ratios = coadd([each.meta["map"] for each in singles], folder), []
    for single in singles:
        bright = single[(single["snr"] > 8) & (single["coverage"] > 0.3)]
        row, apart, _ = positions(bright).match_to_catalog_sky(positions(catalog))
        ratios.append(np.median((catalog["flux"][row] / bright["flux"])[apart.arcsec < radius]))
    residual = fits.getdata(folder / "catalog.fits", "RESIDUAL", memmap=False)
    searched = fits.getdata(folder / "calibrated.fits", "FRACTION", memmap=False) > 0.1
    # A fit takes the noise under it along with the source.
    rows, columns = np.nonzero(searched)
    fwhm = fits.getval(folder / "psf.fits", "FWHM", 1) / fits.getval(
        folder / "psf.fits", "FLDPIXEL"
    )
    clear = nearest(catalog, columns, rows)[0] > fwhm
    return {
        "clear_width": np.nanstd(residual[searched][clear]),
        "lowest_ratio": min(ratios),
        "highest_ratio": max(ratios),
        "brightest_ratio": catalog["flux"][0] / np.mean([each["flux"][0] for each in singles]),
        "sources": (catalog["snr"] > 5).sum(),
        "most_in_one": max((each["snr"] > 5).sum() for each in singles),
        "width": np.nanstd(residual[searched]),
        "sky_share": fits.getheader(folder / "catalog.fits").get("SKYSHARE", np.nan),
    }


def _best_depths(series: MockSeries, views: Sequence[View], colours: Floats) -> tuple[float, float]:
    """From the true spectra: of the bands' filtered maps summed, and of a sum for each mode."""
    widths = np.array([view.field.settings.fwhm for view in views]) / 2.35482
    k = np.linspace(0, 1, 2000)[1:] / widths.min()
    area = 2 * np.pi * widths**2
    beams = area * np.exp(-2 * np.pi**2 * np.outer(k, widths) ** 2)
    sky = beams * series.series.shared_sky / np.sqrt(area / 2)
    white = np.diag(
        [(view.field.settings.rms * view.field.settings.pixel_size) ** 2 for view in views]
    )
    power, modes = sky[:, :, None] * sky[:, None, :] + white, 2 * np.pi * k * (k[1] - k[0])
    filters = beams / np.einsum("kaa->ka", power)
    filters /= modes @ (filters * beams)
    covariance = np.einsum("k,ka,kab,kb->ab", modes, filters, power, filters)
    source = beams * colours
    each_mode = modes @ np.einsum("ka,kab,kb->k", source, np.linalg.inv(power), source)
    return float(colours @ np.linalg.solve(covariance, colours)) ** -0.5, float(each_mode) ** -0.5


def three_bands(
    seed: int, known_colours: bool, size: int, sources: int, sky: float
) -> tuple[Figures, Table]:
    """A field's figures, and for each source its S/N and its pull in each band."""
    settings = MockSettings(
        size=size, fwhm=10.5, sources=sources, min_flux=2.5, seed=seed, **_PLAIN
    )
    series = MockSeries(
        settings, SeriesSettings(bands=3, shared_sky=sky, colour=1, colour_scatter=0)
    )
    views, colours = [series.view(band, 0) for band in range(3)], np.ones(3)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        maps, truth = write_series(series, views, folder)
        catalog = multiband(maps, folder, colours=tuple(colours) if known_colours else None)
        singles = [Table.read(folder / band / "catalog.fits", hdu=1) for band in "123"]
        residual = fits.getdata(folder / "catalog.fits", "RESIDUAL", memmap=False)
        bands = Table.read(folder / "catalog.fits", "BANDS")

    def matched(entries: Any) -> tuple[Any, Any]:
        row, apart, _ = positions(truth).match_to_catalog_sky(positions(entries))
        return entries[row], apart.arcsec < 0.75 * settings.fwhm

    found, near = matched(catalog)
    rows = Table({"flux": truth["flux"], "snr": found["snr"] * near, "found": near})
    for band, single in zip("123", singles, strict=True):
        rows[f"pull_{band}"] = (found[f"flux_{band}"] - truth["flux"]) / found[f"flux_err_{band}"]
        own, seen = matched(single)
        rows[f"snr_{band}"] = own["snr"] * seen
    rows["position_pull"] = (
        positions(truth).separation(positions(found)).arcsec / found["pos_err"] / 2**0.5
    )
    rows["isolated"] = _isolated(truth, 2 * settings.fwhm)
    false = (
        positions(catalog).match_to_catalog_sky(positions(truth))[1].arcsec > 1.5 * settings.fwhm
    )
    best, per_mode = _best_depths(series, views, colours)
    figures = {
        "width": float(np.nanstd(residual)),
        "correlation": float(bands["correlation_2"][0]),
        "stated_depth": float(bands["joint_depth"][0]) / best,
        "best": best,
        "per_mode": per_mode / best,
        "false": false.sum(),
        "sum_of_false_prob": catalog["false_prob"].sum(),
    }
    return figures, rows


def multiband_figures(
    fields: int, known_colours: bool, size: int = 420, sources: int = 50, sky: float = 0.5
) -> Figures:
    results = [three_bands(seed, known_colours, size, sources, sky) for seed in range(fields)]
    figures = {key: float(np.mean([each[key] for each, _ in results])) for key in results[0][0]}
    rows = np.concatenate([each.as_array() for _, each in results])
    # Fainter ones are found only when noise raises them.
    sure = rows[rows["found"] & rows["isolated"] & (rows["flux"] > 7 * figures["best"])]
    figures["depth"] = sure["flux"].sum() / sure["snr"].sum() / figures["best"]
    # A source on the edge may lie off one band's map.
    figures |= {f"pulls_{n}": float(np.nanstd(np.asarray(sure[f"pull_{n}"]))) for n in "123"}
    figures["position_pulls"] = float(np.sqrt(np.mean(sure["position_pull"] ** 2)))
    figures["complete"] = np.mean(rows["snr"] > 5)
    figures["best_band_complete"] = max(np.mean(rows[f"snr_{band}"] > 5) for band in "123")
    return figures


def hatlas(data: Path, folder: Path) -> Figures:
    """The three SPIRE bands. The 250 µm fluxes above 6σ are compared with that band's own run."""
    names = ("250", "350", "500")
    maps, beams = (
        [data / f"hatlas/s{name}_{kind}.fits" for name in names] for kind in ("im", "psf")
    )
    catalog = multiband(maps, folder, beams, names=names, unit="Jy/beam")
    alone = Table.read(folder / "250/catalog.fits", hdu=1)
    bright = alone[alone["snr"] > 6]
    found = catalog[positions(bright).match_to_catalog_sky(positions(catalog))[0]]
    return {
        "bright": len(bright),
        "ratio": np.median(found["flux_250"] / bright["flux"]),
        "largest_pull": np.abs((found["flux_250"] - bright["flux"]) / bright["flux_err"]).max(),
        "sources": (catalog["snr"] > 5).sum(),
        "alone": (alone["snr"] > 5).sum(),
    }
