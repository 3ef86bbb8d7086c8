"""What release 899693b added to format 1: a sky term, a coadd, bands, photometry and counts."""

import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from tests.support import command, plane, read_table, run

STORED = Path(__file__).parents[2] / "fixtures/v1-899693b"
SHORT, CONFIG = STORED / "bands/short", ("--config", STORED / "config.toml")


def assert_same_fluxes(new, old, suffix=""):
    assert len(new) == len(old) >= 5
    assert (np.abs(new[f"flux{suffix}"] - old[f"flux{suffix}"]) < old[f"flux_err{suffix}"]).all()
    assert set(old.colnames) <= set(new.colnames)


@pytest.mark.parametrize(
    ("path", "kind"),
    [
        *((f"bands/short/{kind}", kind) for kind in ("psd", "psf", "filtered", "calibrated")),
        *((kind, kind) for kind in ("photometry", "completeness", "counts")),
        ("bands/long/catalog", "catalog"),
        ("bands/catalog", "multiband"),
    ],
)
def test_info_reads_each_kind(path, kind):
    summary = json.loads(command("info", STORED / f"{path}.fits", "--json").out)
    assert (summary["kind"], summary["format"]) == (kind, 1)


def test_a_coadd_gives_its_sources(tmp_path):
    found = run(STORED / "coadd.fits", tmp_path, *CONFIG)
    assert_same_fluxes(found, read_table(SHORT / "catalog.fits"))


def test_a_psd_with_a_sky_term_filters_the_coadd(tmp_path):
    assert fits.getval(SHORT / "calibrated.fits", "LIMITED") == "sky"
    given = ["--psd", SHORT / "psd.fits", "--psf", SHORT / "psf.fits"]
    command("filter", STORED / "coadd.fits", *given, "-o", tmp_path / "out.fits")
    new, old = (plane(path, "SNR") for path in (tmp_path / "out.fits", SHORT / "filtered.fits"))
    np.testing.assert_allclose(new, old, rtol=0.01, atol=0.05)


@pytest.mark.parametrize("band", ["short", "long"])
def test_filtered_and_calibrated_give_their_sources(band, tmp_path):
    folder = STORED / "bands" / band
    command("calibrate", folder / "filtered.fits", "-o", tmp_path / "calibrated.fits")
    for where in (folder, tmp_path):
        target = tmp_path / "out.fits"
        command("findsources", where / "calibrated.fits", *CONFIG, "-o", target, "--overwrite")
        assert_same_fluxes(read_table(target), read_table(folder / "catalog.fits"))


@pytest.mark.parametrize("positions", ["bands/catalog.fits", "photometry.fits"])
def test_stored_tables_serve_as_positions(positions, tmp_path):
    target, old = tmp_path / "out.fits", STORED / "photometry.fits"
    command("photometry", SHORT / "calibrated.fits", STORED / positions, *CONFIG, "-o", target)
    assert_same_fluxes(read_table(target), read_table(old))
    assert fits.getval(target, "STACKFLX") == pytest.approx(
        fits.getval(old, "STACKFLX"), abs=fits.getval(old, "STACKERR")
    )


def test_catalog_and_completeness_give_the_stored_counts(tmp_path):
    given = ["--completeness", STORED / "completeness.fits", "-o", tmp_path / "n.fits"]
    command("counts", SHORT / "catalog.fits", *given)
    new, old = read_table(tmp_path / "n.fits"), read_table(STORED / "counts.fits")
    np.testing.assert_array_equal(new["entries"], old["entries"])
    np.testing.assert_allclose(new["dnds"], old["dnds"], rtol=0.05)
