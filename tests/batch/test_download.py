"""`run FOLDER`, on mock downloads."""

import gzip
import json
import shutil
import subprocess
import time

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

import aztecfilt
from tests.io.sky import (
    FLUXES,
    FWHM,
    NOISE,
    SIGMA,
    SIGNAL,
    SOURCES,
    WEIGHT,
    header,
    image,
    kernel,
    noise,
    sky_through,
    standard,
    write,
)
from tests.support import PROGRAM, command, read_table

FAST = ("--no-plots", "--threshold", 8, "--threads", 1)


def observe(path, band, seed, fwhm=FWHM, **cards):
    path.parent.mkdir(parents=True, exist_ok=True)
    signal = sky_through(header(), fwhm, fwhm) + noise(seed)
    cards = {"OBJECT": "My field", "BAND": band, "BMAJ": fwhm / 3600, **cards}
    standard(
        path,
        signal,
        WEIGHT,
        None,
        header(**{k: v for k, v in cards.items() if v is not None}),
        BMAJ=fwhm / 3600,
    )


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    """Two nights at 250 µm and one at 350, with a copy, a damaged map and some notes."""
    folder = tmp_path_factory.mktemp("download")
    observe(folder / "in/a/one.fits", "250", 1, **{"DATE-OBS": "2020-03-02", "INSTRUME": "Mock"})
    observe(folder / "in/b/two.fits", "250", 2, **{"DATE-OBS": "2020-03-01"})
    observe(folder / "in/b/wide.fits", "350", 3, 18.0)
    whole = (folder / "in/a/one.fits").read_bytes()
    (folder / "in/b/again.fits.gz").write_bytes(gzip.compress(whole))
    (folder / "in/a/cut.fits").write_bytes(whole[:20_000])
    (folder / "in/notes.txt").write_text("Your request is complete.")
    return folder, command("run", folder / "in", *FAST, "-o", folder / "in/out")


def plan(folder):
    return json.loads(command("info", folder, "--json").out)


def changed(folder):
    return {str(p.relative_to(folder)): p.stat().st_mtime_ns for p in folder.rglob("catalog.fits")}


def test_a_download_gives_one_catalog_of_its_bands(first_run):
    folder, outcome = first_run
    catalog = read_table(folder / "in/out/catalog.fits")
    rows = SOURCES.match_to_catalog_sky(SkyCoord(catalog["ra"], catalog["dec"]))[0]
    for band in ("250", "350"):
        np.testing.assert_allclose(catalog[f"flux_{band}"][rows], FLUXES, rtol=0.015)
    assert len(Table.read(folder / "in/out/250/field.fits", hdu="INPUTS")) == 2
    cards = fits.getheader(folder / "in/out/catalog.fits")
    assert (cards["OBJECT"], cards["DATE-OBS"], cards["INSTRUME"]) == (
        "My field",
        "2020-03-01",
        "Mock",
    )
    assert cards["BAND"] == "250, 350"
    warnings = [line for line in outcome.err.splitlines() if line.startswith("warning")]
    assert len(warnings) == 1 and "cut.fits is truncated" in warnings[0]
    assert "again.fits.gz: it repeats one.fits" in outcome.err and "notes.txt" in outcome.err


def test_its_own_output_is_never_an_input(first_run):
    fields = plan(first_run[0] / "in")["fields"]
    assert fields == {"My_field": {"250": ["a/one.fits", "b/two.fits"], "350": ["b/wide.fits"]}}


def test_photometry_gives_every_band_with_limits(first_run, tmp_path):
    where = SkyCoord(
        [*SOURCES, SOURCES[0].directional_offset_by(0, SOURCES[0].separation(SOURCES[1]))]
    )
    Table({"ra": where.ra.deg, "dec": where.dec.deg}).write(listed := tmp_path / "list.csv")
    command("photometry", first_run[0] / "in/out", listed, "--stack", "-o", tmp_path / "f.fits")
    rows, stacks = read_table(tmp_path / "f.fits"), Table.read(tmp_path / "f.fits", hdu="STACKS")
    for band in ("250", "350"):
        np.testing.assert_allclose(rows[f"flux_{band}"][:5], FLUXES, rtol=0.015)
        assert 1 < rows[f"flux_limit_{band}"][5] / rows[f"flux_err_{band}"][5] < 6
        assert FLUXES.min() < stacks[f"flux_{band}"][0] < FLUXES.max()


def test_a_later_run_redoes_only_what_has_changed(tmp_path):
    source, out = tmp_path / "in", tmp_path / "out"
    observe(source / "one.fits", "250", 1)
    observe(source / "wide.fits", "350", 3, 18.0)
    command("run", source, *FAST, "-o", out)
    before = changed(out)
    assert "up to date" in command("run", source, *FAST, "-o", out).out and changed(out) == before

    observe(source / "two.fits", "250", 2)
    command("run", source, *FAST, "-o", out)
    redone = {name for name, time in changed(out).items() if time != before[name]}
    assert redone == {"catalog.fits", "250/catalog.fits"}

    before = changed(out)
    (source / "wide.fits").unlink()
    said = command("run", source, *FAST, "-q", "-o", out).err
    assert "wide.fits is gone" in said and str(out / "350") in said and changed(out) == before

    command("run", source, *FAST, "--overwrite", "-o", out)
    assert (
        list(changed(out)) == ["catalog.fits"]
        and "flux" in read_table(out / "catalog.fits").columns
    )


def test_fields_get_folders_and_a_killed_run_resumes(tmp_path):
    source, out = tmp_path / "in", tmp_path / "out"
    for n in range(3):
        observe(source / f"{n}.fits", "250", n, OBJECT=f"Field {n}", CRVAL1=10.0 * n)
    process = subprocess.Popen([*PROGRAM, "run", source, "-q", *map(str, FAST), "-o", out])
    while not any(out.glob("*/.batch.json")) and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    process.wait()
    done = {
        name: at
        for name, at in changed(out).items()
        if (out / name).with_name(".batch.json").exists()
    }
    command("run", source, *FAST, "-o", out)
    assert 0 < len(done) < 3 and done.items() < changed(out).items()
    assert set(read_table(out / "catalog.fits")["field"]) == {f"Field_{n}" for n in range(3)}
    assert (out / "index.html").exists() and not list(out.rglob("*-part"))


def test_weights_kernels_and_realizations_go_with_their_map(tmp_path):
    write(tmp_path / "deep_map.fits", image(SIGNAL, kind=fits.PrimaryHDU, BUNIT="mJy/beam"))
    for name, values in (
        ("rms", SIGMA),
        ("psf", kernel()),
        ("jackknife", NOISE),
        ("noise_1", NOISE[0]),
    ):
        write(tmp_path / f"deep_{name}.fits", image(values, kind=fits.PrimaryHDU))
    write(tmp_path / "lost_weight.fits", image(WEIGHT, kind=fits.PrimaryHDU))
    said = plan(tmp_path)
    assert said["fields"] == {"deep_map": {"": ["deep_map.fits"]}}
    assert "no map here needs it" in said["left_out"]["lost_weight.fits"]
    result = aztecfilt.run(tmp_path, threshold=8)
    np.testing.assert_allclose(result.catalog["flux"], FLUXES, rtol=0.01)
    assert result.catalog.meta["NREAL"] == 5 and "deep_rms" in result.catalog.meta["INWEIGHT"]


def test_bands_are_told_by_name_or_frequency_and_never_guessed(tmp_path):
    observe(tmp_path / "a.fits", None, 1, FREQ=150e9)
    observe(tmp_path / "b.fits", None, 2, FREQ=151e9)
    observe(tmp_path / "c.fits", None, 3, FREQ=220e9)
    observe(tmp_path / "d.fits", None, 4)
    observe(tmp_path / "e.fits", None, 5)
    assert plan(tmp_path)["fields"] == {
        "My_field": {"150GHz": ["a.fits", "b.fits"], "220GHz": ["c.fits"]},
        "d": {"": ["d.fits"]},
        "e": {"": ["e.fits"]},
    }


def test_a_folder_with_no_map_is_an_error_and_a_results_folder_is_not_overwritten(
    small_field, tmp_path
):
    (tmp_path / "notes.txt").write_text("Nothing yet.")
    assert "no map to run" in command("run", tmp_path, "-o", tmp_path / "out", status=1).err
    shutil.copy(small_field, tmp_path)
    assert "--overwrite" in command("run", tmp_path, "-o", small_field.parent, status=1).err


def test_python_takes_a_list_of_maps(first_run):
    maps = first_run[0] / "in/b/two.fits", first_run[0] / "in/b/wide.fits"
    with fits.open(maps[1]) as hdus:
        result = aztecfilt.run([maps[0], hdus], threshold=8)
    assert list(result.parts) == ["250", "350"] and result.parts["350"].snr.shape == SIGNAL.shape
    rows = aztecfilt.photometry(result, SOURCES)
    np.testing.assert_allclose(rows["flux_350"], FLUXES, rtol=0.015)


def test_a_file_of_two_bands_gives_both_and_a_healpix_map_is_named(tmp_path):
    hdus = [fits.PrimaryHDU(header=fits.Header({"FWHM_260": FWHM, "FWHM_150": 18.0}))]
    for band, fwhm in (("1mm", FWHM), ("2mm", 18.0)):
        signal = sky_through(header(), fwhm, fwhm) + noise(int(fwhm))
        hdus.append(image(signal, f"Brightness_{band}", UNIT="mJy/beam"))
        hdus.append(image(SIGMA, f"Stddev_{band}", UNIT="mJy/beam"))
    write(tmp_path / "both.fits", *hdus)
    sphere = fits.BinTableHDU(Table({"T": np.zeros(48)}), fits.Header({"PIXTYPE": "HEALPIX"}))
    sphere.writeto(tmp_path / "sphere.fits")
    assert "HEALPix" in plan(tmp_path)["left_out"]["sphere.fits"]
    catalog = aztecfilt.run(tmp_path, threshold=8).catalog
    for band in ("1mm", "2mm"):
        np.testing.assert_allclose(sorted(catalog[f"flux_{band}"]), sorted(FLUXES), rtol=0.02)
