"""What release d9066ef added to format 1: cirrus, a 2-D spectrum, and the results of a folder."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.support import command, plane, read_table

STORED = Path(__file__).parents[2] / "fixtures/v1-d9066ef"
FIELDS = ["one", "dusty", "folder/results/1", "folder/results/2"]


def assert_same_secure_fluxes(new, old):
    new, old = (catalog[catalog["snr"] > 6] for catalog in (new, old))
    assert len(new) == len(old) >= 5
    assert (np.abs(new["flux"] - old["flux"]) < old["flux_err"]).all()
    assert set(old.colnames) <= set(new.colnames)


@pytest.mark.parametrize("kind", ["psd", "psf", "filtered", "calibrated", "catalog"])
@pytest.mark.parametrize("field", ["one", "dusty"])
def test_info_reads_each_kind(field, kind):
    summary = json.loads(command("info", STORED / field / f"{kind}.fits", "--json").out)
    assert (summary["kind"], summary["format"]) == (kind, 1)


@pytest.mark.parametrize("field", ["one", "dusty"])
def test_a_stored_noise_model_gives_the_stored_filter(field, tmp_path):
    folder = STORED / field
    given = ["--psd", folder / "psd.fits", "--psf", folder / "psf.fits"]
    command("filter", folder / "field.fits", *given, "-o", tmp_path / "out.fits")
    new, old = (plane(path, "SNR") for path in (tmp_path / "out.fits", folder / "filtered.fits"))
    np.testing.assert_allclose(new, old, rtol=0.01, atol=0.05)


@pytest.mark.parametrize("field", FIELDS)
def test_filtered_and_calibrated_give_their_sources(field, tmp_path):
    folder, target = STORED / field, tmp_path / "out.fits"
    command("calibrate", folder / "filtered.fits", "-o", tmp_path / "calibrated.fits")
    for where in (folder, tmp_path):
        command("findsources", where / "calibrated.fits", "-o", target, "--overwrite")
        assert_same_secure_fluxes(read_table(target), read_table(folder / "catalog.fits"))


def test_a_folder_of_results_is_measured_in_both_bands(tmp_path):
    results = shutil.copytree(STORED / "folder/results", tmp_path / "results")
    command("photometry", results, results / "catalog.fits", "-o", tmp_path / "out.fits")
    new, old = read_table(tmp_path / "out.fits"), read_table(results / "catalog.fits")
    for band in "12":
        assert (np.abs(new[f"flux_{band}"] - old[f"flux_{band}"]) < old[f"flux_err_{band}"]).all()
