"""`lightcurves` as cron runs it, and the flag that `run FOLDER` sets."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import aztecfilt
from aztecfilt.pipeline import season_inputs
from tests.library import seasons
from tests.library.seasons import Night, row_near, variables
from tests.support import command, read_table

STEADY = seasons.steady_sources(4, 10, 100)
FLARE = (40.0, -50.0)
NIGHTS = seasons.ordinary_nights(3, 1, size=64)
NIGHTS[2] = replace(NIGHTS[2], added=[(*FLARE, 30.0)])
MAPS = seasons.season(NIGHTS, STEADY)


def quietly(*arguments, status=0):
    return command("lightcurves", *arguments, "-q", "--no-plots", "--threads", 1, status=status)


def table(folder, name="SOURCES"):
    return Table.read(folder / "lightcurves.fits", hdu=name, mask_invalid=False)


def test_cron_hears_only_of_a_new_variable(tmp_path, monkeypatch):
    maps = tmp_path / "maps"
    out = tmp_path / "out"
    seasons.write_season(maps, MAPS[:2])
    first = command("lightcurves", maps, "-q", "--threads", 1, "-o", out)
    assert (out / "lightcurves.html").exists()
    assert first.out + first.err == ""
    before = table(out)

    examined = []
    examine = season_inputs.examine
    monkeypatch.setattr(
        season_inputs,
        "examine",
        lambda member, *more: examined.append(member) or examine(member, *more),
    )
    (new,) = seasons.write_season(maps, MAPS[2:], first=2)
    second = quietly(maps, "-o", out)
    after = table(out)
    assert not (out / "lightcurves.html").exists()
    assert [each.source for each in examined] == [str(new)]
    assert second.out + second.err == row_near(after, *FLARE)["name"] + "\n"
    assert list(after["id", "name"][: len(before)]) == list(before["id", "name"])
    if shutil.which("fitsverify"):
        subprocess.run(["fitsverify", "-q", out / "lightcurves.fits"], check=True)

    written = (out / "lightcurves.fits").stat().st_mtime_ns
    third = quietly(maps, "-o", out)
    assert third.out + third.err == ""
    assert (out / "lightcurves.fits").stat().st_mtime_ns == written

    # The history of a folder changes no number.
    fresh = aztecfilt.lightcurves(maps, threads=1)
    ours, theirs = (
        fluxes["flux"][fluxes["id"] == row_near(sources, *FLARE)["id"]]
        for sources, fluxes in ((after, table(out, "FLUXES")), (fresh.sources, fresh.fluxes))
    )
    assert list(ours) == pytest.approx(list(theirs), abs=1e-6)

    new.unlink()
    assert "night2.fits is gone" in quietly(maps, "-o", out).err
    assert set(after["id"]) <= set(table(out)["id"])

    refused = command("run", maps, "--no-plots", "-o", out, status=1)
    assert "aztecfilt lightcurves" in refused.err
    with (out / "lightcurves.fits").open("ab") as file:
        file.write(bytes(2880))
    edited = (out / "lightcurves.fits").read_bytes()
    seasons.write_season(maps, MAPS[2:], first=2)
    assert "--overwrite" in quietly(maps, "-o", out, status=1).err
    assert (out / "lightcurves.fits").read_bytes() == edited


def test_one_observation_is_one_epoch_and_too_few(tmp_path):
    (first,) = seasons.write_season(tmp_path, MAPS[:1])
    assert "only epoch" in quietly(first, "-o", tmp_path / "out", status=1).err
    with fits.open(first) as hdus:
        hdus[0].data *= 1.01
        hdus.writeto(tmp_path / "reduced_again.fits")
    outcome = quietly(first, tmp_path / "reduced_again.fits", "-o", tmp_path / "out", status=1)
    assert "only epoch" in outcome.err
    assert not (tmp_path / "out/lightcurves.fits").exists()


def test_each_band_is_a_season_in_the_order_of_its_dates(tmp_path):
    dated = [{"BAND": "450", "MJD-OBS": 60_010.0}, {"BAND": "450", "MJD-OBS": 60_005.0}]
    undated = [{"BAND": "850", "MJD-OBS": None}] * 2
    nights = [Night(size=48, cards=cards) for cards in dated + undated]
    paths = seasons.write_season(tmp_path / "maps", seasons.season(nights, STEADY))
    outcome = quietly(tmp_path / "maps", "-o", tmp_path / "out")
    assert list(table(tmp_path / "out/450", "EPOCHS")["file"]) == [str(paths[1]), str(paths[0])]
    assert list(table(tmp_path / "out/850", "EPOCHS")["file"]) == [str(paths[2]), str(paths[3])]
    assert outcome.err.count("no date of observation") == 1
    result = aztecfilt.lightcurves(tmp_path / "maps", tmp_path / "out", plots=False)
    assert list(result.epochs["band"]) == ["450", "450", "850", "850"]


def test_run_flags_a_variable_in_its_band_and_in_the_joint_catalog(tmp_path):
    nights = [replace(each, cards={"BAND": "450"}) for each in NIGHTS[1:]]
    nights.append(Night(size=64, fwhm=14, cards={"BAND": "850"}))
    seasons.write_season(tmp_path / "maps", seasons.season(nights, STEADY))
    out = tmp_path / "out"
    outcome = command("run", tmp_path / "maps", "--no-plots", "--threads", 1, "-o", out)
    own = read_table(out / "450/catalog.fits")
    (flagged,) = variables(own)
    assert flagged["id"] == row_near(own, *FLARE)["id"]
    assert f"{flagged['name']} varies between the maps" in outcome.err
    joint = read_table(out / "catalog.fits")
    (flagged,) = variables(joint)
    assert flagged["id"] == row_near(joint, *FLARE)["id"]
    assert np.array_equal([flagged["flags_450"] & 1024, flagged["flags_850"] & 1024], [1024, 0])
