"""Total fluxes and sizes against PyBDSF's (Mohan & Rafferty 2015), on the same maps."""

import contextlib
import io
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table, vstack

from aztecfilt.io.products.mock_files import mock_sky
from aztecfilt.mock.mock_field import MockField
from aztecfilt.model.images import Floats
from tests.library.sizes import FWHM, PIXEL, elliptical_field
from tests.library.tools import Figures, analyse, nearest


def aztecfilt(field: MockField, signal: Floats) -> Table:
    """With no realizations, as PyBDSF has none."""
    return analyse(field, signal, noise=None, threshold=5).catalog


def pybdsf(field: MockField, signal: Floats) -> Table:
    """With its defaults, and the true beam. Its sources are under our columns' names."""
    import bdsf

    beam = {"BMAJ": FWHM / 3600, "BMIN": FWHM / 3600, "BPA": 0.0, "BUNIT": "Jy/beam"}
    header = fits.Header(mock_sky(field).coordinates.cards | beam)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        path = Path(folder, "map.fits")
        fits.writeto(path, signal.astype(np.float32), header)
        image = bdsf.process_image(str(path), frequency=2.7e11, quiet=True, ncores=1)
    rows = [
        (
            *image.sky2pix(each.posn_sky_centroid),
            each.total_flux,
            each.total_fluxE,
            *each.deconv_size_sky[:2],
        )
        for each in image.sources
    ]
    table = Table(
        rows=rows, names=("x", "y", "flux_total", "flux_total_err", "size_major", "size_minor")
    )
    for name in ("size_major", "size_minor"):
        table[name] *= 3600
    return table


def on_ellipses(finder: Any, spectrum: str, fields: int) -> Figures:
    """Each ellipse is matched to the nearest entry, if that is within one FWHM."""
    found, true, count = [], [], 0
    for seed in range(fields):
        field, signal, truth = elliptical_field(seed, spectrum)
        truth = truth[truth["major"] > 0]
        distance, match = nearest(finder(field, signal), truth["x"], truth["y"])
        found.append(Table(match[distance < FWHM / PIXEL], meta={}))
        true.append(truth[distance < FWHM / PIXEL])
        count += len(truth)
    entries, truth = vstack(found, metadata_conflicts="silent"), vstack(true)
    totals = np.array(entries["flux_total"] / truth["total"])
    sizes = np.nan_to_num([entries[f"size_{axis}"] / truth[axis] for axis in ("major", "minor")])
    off = np.abs(entries["flux_total"] - truth["total"])
    return {
        "found": len(truth) / count,
        "total_ratio": np.median(totals),
        "total_error": np.median(np.abs(totals - 1)),
        "within_error": np.mean(off < entries["flux_total_err"]),
        "size_error": np.median(np.abs(sizes - 1)),
    }


def on_its_test_image(catalog: Table, source_list: Path) -> Figures:
    """Over the sources that PyBDSF lists above 7σ, matched within the beam's FWHM of 54 arcsec."""
    theirs = Table.read(source_list)
    theirs = theirs[theirs["Peak_flux"] > 7 * theirs["Isl_rms"]]
    ours = SkyCoord(catalog["ra"], catalog["dec"])
    row, apart, _ = SkyCoord(theirs["RA"], theirs["DEC"]).match_to_catalog_sky(ours)
    return {
        "sources": len(theirs),
        "matched": len(set(row[apart.arcsec < 54])),
        "total_ratio": np.median(catalog["flux_total"][row] / theirs["Total_flux"]),
        "peak_ratio": np.median(catalog["flux"][row] / theirs["Peak_flux"]),
        "their_total_over_peak": np.median(theirs["Total_flux"] / theirs["Peak_flux"]),
    }
