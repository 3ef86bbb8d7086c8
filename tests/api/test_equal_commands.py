"""Each function gives what its command gives, and what it writes the commands accept."""

import gc
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table

import aztecfilt
from aztecfilt.commands.stages import PRODUCTS
from tests.io.products.test_validity import assert_valid
from tests.support import command, plane, read_table

FIXTURES = Path(__file__).parents[1] / "fixtures"
NIGHTS = FIXTURES / "v1-d9066ef/folder/maps"
ONE_BAND = sorted(NIGHTS.glob("band1*"))


def assert_same_table(table, expected, skip=()):
    assert table.colnames == expected.colnames
    for name in set(table.colnames) - set(skip):
        if table[name].dtype.kind == "f":
            # A header holds a number to 16 digits.
            values = np.ma.filled(expected[name].data, np.nan)
            np.testing.assert_allclose(table[name], values, rtol=1e-11, atol=1e-11, err_msg=name)
        else:
            assert list(table[name]) == list(expected[name]), name


def assert_same_files(folder, expected):
    def names(root):
        return sorted(str(path.relative_to(root)) for path in root.rglob("[!.]*"))

    assert names(folder) == names(expected)
    for name in (name for name in names(folder) if name.endswith(".fits")):
        with fits.open(folder / name) as ours, fits.open(expected / name) as theirs:
            assert [hdu.name for hdu in ours] == [hdu.name for hdu in theirs]
            for own, its in zip(ours[1:], theirs[1:], strict=True):
                # That table names each band's map, which was in memory.
                if own.name != "BANDS":
                    assert own.data.tobytes() == its.data.tobytes(), f"{name}[{own.name}]"


@pytest.fixture(scope="module")
def result(small_field):
    return aztecfilt.run(small_field)


@pytest.fixture(scope="module")
def folder(small_field):
    return small_field.parent


@pytest.fixture(scope="module")
def download(tmp_path_factory):
    """Two bands of two nights, through the command and in memory."""
    output = tmp_path_factory.mktemp("download")
    command("run", NIGHTS, "--no-plots", "--threads", 1, "-o", output)
    return output, aztecfilt.run(NIGHTS)


def test_a_pickled_run_writes_the_commands_products_and_a_report(result, folder, tmp_path):
    pickle.loads(pickle.dumps(result)).write(tmp_path / "out")
    for name in PRODUCTS:
        difference = fits.FITSDiff(
            tmp_path / "out" / name, folder / name, ignore_keywords=["DATE", "CHECKSUM"]
        )
        assert difference.identical, difference.report()
    assert b"data:image/png" in (tmp_path / "out/report.html").read_bytes()
    with pytest.raises(aztecfilt.AztecfiltError, match="exists"):
        result.write(tmp_path / "out")


def test_a_folder_in_memory_equals_the_command_and_writes_its_folder(download, tmp_path):
    output, joint = download
    assert_same_table(joint.catalog, read_table(output / "catalog.fits"))
    assert list(joint.bands) == ["1", "2"]
    pickle.loads(pickle.dumps(joint)).write(tmp_path / "out", plots=False)
    assert_same_files(tmp_path / "out", output)


def test_several_fields_in_memory_equal_the_command(tmp_path):
    (tmp_path / "in").mkdir()
    with fits.open(ONE_BAND[0]) as hdus:
        hdus.writeto(tmp_path / "in/a.fits")
    with fits.open(ONE_BAND[1]) as hdus:
        for hdu in hdus[1:]:
            hdu.header["CRVAL1"] = hdu.header.get("CRVAL1", 0) + 10 * (hdu.name != "KERNEL")
        hdus.writeto(tmp_path / "in/b.fits")
    command("run", tmp_path / "in", "--no-plots", "--threads", 1, "-o", tmp_path / "expected")
    fields = aztecfilt.run(tmp_path / "in")
    fields.write(tmp_path / "out", plots=False)
    assert_same_files(tmp_path / "out", tmp_path / "expected")
    again = aztecfilt.read(tmp_path / "out")
    assert list(again.parts) == list(fields.parts) and len(fields.parts) == 2
    assert_same_table(fields.catalog, again.catalog)
    with pytest.raises(aztecfilt.AztecfiltError, match=r"several fields.*result\.parts\["):
        aztecfilt.photometry(fields, fields.catalog)


def test_coadd_equals_its_command_and_can_be_run(download, tmp_path):
    output, joint = download
    with fits.open(ONE_BAND[1]) as second:
        both = aztecfilt.coadd([ONE_BAND[0], second])
    assert_same_table(both.inputs, Table.read(output / "1/field.fits", "INPUTS"), skip=["map"])
    assert_same_table(aztecfilt.run(both).catalog, joint.bands["1"].catalog)
    aztecfilt.coadd(str(NIGHTS / "band1*"), tmp_path / "sum.fits", plots=False)
    np.testing.assert_array_equal(
        *(plane(path, "NOISE") for path in (tmp_path / "sum.fits", output / "1/field.fits"))
    )


def test_photometry_of_bands_equals_its_command_from_any_form_of_a_result(download, tmp_path):
    output, joint = download
    command("photometry", output, output / "catalog.fits", "--stack", "-o", tmp_path / "a.fits")
    for given in (joint, output, pickle.loads(pickle.dumps(aztecfilt.read(output)))):
        table = aztecfilt.photometry(given, output / "catalog.fits", stack=True)
        assert_same_table(table, read_table(tmp_path / "a.fits"))
        assert_same_table(table.meta["STACKS"], Table.read(tmp_path / "a.fits", "STACKS"))


def test_completeness_and_counts_equal_their_commands(result, folder, tmp_path):
    injected = tmp_path / "injected.fits"
    command("completeness", folder / "calibrated.fits", "--injections", 400, "-o", injected)
    table = aztecfilt.completeness(result, injections=400)
    assert_same_table(table, read_table(injected))
    assert table.meta["FLUX50"] == pytest.approx(fits.getval(injected, "FLUX50"))

    target = tmp_path / "counts.fits"
    options = ("--completeness", injected, "--bins", "10,30,90", "-o", target)
    command("counts", folder / "catalog.fits", *options)
    for given, completeness in ((result, table), (folder, injected)):
        counts = aztecfilt.counts(given, completeness=completeness, bins=[0.01, 0.03, 0.09] * u.Jy)
        np.testing.assert_allclose(counts["dnds"], read_table(target)["dnds"], rtol=1e-9)


def test_counts_of_a_map_equal_the_commands(tmp_path):
    dusty = FIXTURES / "v1-d9066ef/dusty"
    command("counts", dusty / "calibrated.fits", "-o", tmp_path / "counts.fits")
    assert_same_table(aztecfilt.counts(aztecfilt.read(dusty)), read_table(tmp_path / "counts.fits"))


@pytest.mark.parametrize("suffix", [".tex", ".csv", ".reg"])
def test_export_equals_its_command(result, folder, tmp_path, suffix):
    expected = tmp_path / f"command{suffix}"
    command("export", folder / "catalog.fits", "--columns", "name,flux", "-o", expected)
    for number, given in enumerate((result.catalog, result, folder)):
        aztecfilt.export(given, target := tmp_path / f"{number}{suffix}", columns=["name", "flux"])
        assert target.read_text() == expected.read_text()


def test_export_takes_a_table_that_its_user_has_changed(result, tmp_path):
    table = result.catalog[:3]
    table["note"] = np.ma.array(["a", "b", "c"], mask=[False, True, False])
    table["mass"] = [1, 2, 3] * u.Msun
    table.meta["mine"] = [1, 2]
    aztecfilt.export(table, tmp_path / "mine.fits")
    assert_valid([tmp_path / "mine.fits"])
    assert list(read_table(tmp_path / "mine.fits")["mass"]) == [1, 2, 3]


def test_the_commands_accept_what_find_sources_writes(small_field, tmp_path):
    signal, kernel = (plane(small_field, name) for name in ("SIGNAL", "KERNEL"))
    header = fits.getheader(small_field, "SIGNAL")
    found = aztecfilt.find_sources(signal / 1000, kernel=kernel, wcs=header, unit="Jy/beam")
    found.write(tmp_path, plots=False)
    assert_valid([tmp_path / name for name in PRODUCTS])
    command("calibrate", tmp_path / "filtered.fits", "-o", tmp_path / "again.fits")
    command("findsources", tmp_path / "again.fits", "-o", tmp_path / "listed.fits")
    listed = read_table(tmp_path / "listed.fits")
    assert listed["flux"].unit == "mJy"
    np.testing.assert_allclose(listed["flux"], found.catalog["flux"], rtol=1e-4)


@pytest.mark.parametrize(
    "name", ["v1", "v1-899693b/bands", "v1-d9066ef/one", "v1-d9066ef/folder/results"]
)
def test_every_releases_folder_is_read_whole_and_outlives_its_files(name, tmp_path):
    shutil.copytree(FIXTURES / name, tmp_path / "copy")
    stored = aztecfilt.read(tmp_path / "copy")
    shutil.rmtree(tmp_path / "copy")
    gc.collect()
    assert_same_table(stored.catalog, read_table(FIXTURES / name / "catalog.fits"))
    assert "not stored" in repr(stored)
    for band, own in stored.bands.items():
        path = FIXTURES / name / (band if stored.parts else "") / "calibrated.fits"
        np.testing.assert_allclose(own.snr, plane(path, "SNR"), atol=1e-4)
        np.testing.assert_allclose(
            own.filter(plane(path, "INPUT")), own.signal, atol=0.02 * np.nanstd(own.signal)
        )
    stored.write(tmp_path / "again")
    for path in (tmp_path / "again").rglob("*.fits"):
        original = FIXTURES / name / path.relative_to(tmp_path / "again")
        assert path.read_bytes() == original.read_bytes()
    assert len(aztecfilt.read(tmp_path / "again").catalog) == len(stored.catalog)
