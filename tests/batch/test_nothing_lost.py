"""`run FOLDER` while maps come and go, results are edited, and runs are cut short."""

import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from aztecfilt.cli.console import Stopped
from tests.library.mosaics import FWHM, PIXEL, points, sky_grid, white
from tests.support import command, read_table

FIXTURE = Path(__file__).parents[1] / "fixtures/v1-d9066ef/folder"
FAST = ("--no-plots", "--threshold", 8, "--threads", 1, "--sky", "none")
SHAPE = (40, 40)
# Each map's field, right ascension and band.
MAPS = {
    "a1": ("A", 150, "250"),
    "a2": ("A", 150, "250"),
    "a3": ("A", 150, "350"),
    "b1": ("B", 160, "250"),
}


def observe(path, field="A", ra=150, band="250", flux=50, seed=0, **cards):
    header = sky_grid(SHAPE).to_header()
    header.update(CRVAL1=ra, OBJECT=field, BAND=band, BUNIT="mJy/beam", BMAJ=FWHM * PIXEL / 3600)
    header.update(cards)
    image = (points(SHAPE, [20.2], [18.7], [flux]) + white(SHAPE, seed)).astype(np.float32)
    hdus = [fits.PrimaryHDU(image, header), fits.ImageHDU(np.ones_like(image), name="WEIGHT")]
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.HDUList(hdus).writeto(path, overwrite=True)
    # As a copy that keeps the original's time would leave it.
    os.utime(path, (1.7e9, 1.7e9))


def cron(folder, *options, status=0, source="in", output="out"):
    return command(
        "run", folder / source, *FAST, "-q", *options, "-o", folder / output, status=status
    ).err


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


def results_in(folder):
    """The fluxes of every catalog but the merged one, by its field and band."""
    found = {}
    for path in folder.rglob("catalog.fits"):
        header = fits.getheader(path)
        if header["AZKIND"] != "merged":
            table = read_table(path)
            fluxes = [list(table[name]) for name in table.colnames if name.startswith("flux")]
            found[header["OBJECT"], header["BAND"]] = fluxes
    return found


class Season(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.versions = {}
        self.edited = set()
        self.ever_made = set()

    def write(self, name):
        version = self.versions[name]
        seed = 10 * version + list(MAPS).index(name)
        observe(self.folder / f"in/{name}/map.fits", *MAPS[name], 50 + version, seed)

    @initialize()
    def first_map(self):
        self.add_or_replace("a1")

    @rule(name=st.sampled_from(list(MAPS)))
    def add_or_replace(self, name):
        self.versions[name] = self.versions.get(name, -1) + 1
        self.write(name)
        self.run()

    @rule(name=st.sampled_from(list(MAPS)), how=st.sampled_from(["half", "hide", "remove"]))
    def lose(self, name, how):
        if (path := self.folder / f"in/{name}/map.fits").exists():
            if how == "half":
                path.write_bytes(path.read_bytes()[:5000])
            elif how == "hide":
                path.rename(path.with_name(".map.fits"))
            else:
                shutil.rmtree(path.parent)
            self.run()

    @precondition(lambda self: any(self.folder.glob("out/**/catalog.fits")))
    @rule(which=st.integers(0, 9))
    def edit(self, which):
        paths = sorted(self.folder.glob("out/**/catalog.fits"))
        path = paths[which % len(paths)]
        self.edited.discard(path.read_bytes())
        fits.setval(path, "NOTE", value=f"checked {which}")
        self.edited.add(path.read_bytes())

    @rule(name=st.sampled_from(list(MAPS)), renames=st.integers(0, 14))
    def interrupt(self, name, renames):
        self.versions[name] = self.versions.get(name, -1) + 1
        self.write(name)
        left = iter(range(renames))

        def stopping(real):
            def call(*arguments):
                if next(left, None) is None:
                    raise Stopped(15)
                return real(*arguments)

            return call

        with mock.patch.multiple(
            Path, replace=stopping(Path.replace), rename=stopping(Path.rename)
        ):
            self.run()
        # A result that was being replaced may be absent until the next run.
        self.run()

    def run(self):
        command("run", self.folder / "in", *FAST, "-o", self.folder / "out", status=mock.ANY)

    @invariant()
    def nothing_is_lost(self):
        there = contents(self.folder / "out").values()
        assert all(content in there for content in self.edited)
        now = set(results_in(self.folder / "out"))
        assert self.ever_made <= now
        self.ever_made = {key for key in now if "," not in key[1]}

    def teardown(self):
        try:
            if self.versions:
                self.compare_with_a_fresh_run()
        finally:
            shutil.rmtree(self.folder)

    def compare_with_a_fresh_run(self):
        for name in self.versions:
            self.write(name)
        for path, content in contents(self.folder / "out").items():
            if content in self.edited:
                path.rename(path.with_name("mine.txt"))
        for output in ("out", "fresh"):
            assert not cron(self.folder, output=output)
        ours, fresh = (results_in(self.folder / name) for name in ("out", "fresh"))
        np.testing.assert_equal(ours, fresh)
        tables = [read_table(self.folder / name / "catalog.fits") for name in ("out", "fresh")]
        assert sorted(tables[0]["snr"]) == sorted(tables[1]["snr"])


Season.TestCase.settings = settings(
    max_examples=int(os.environ.get("SEASONS", 3)),
    stateful_step_count=7,
    phases=[Phase.generate],  # Each step is a run, so shrinking would take many minutes.
    suppress_health_check=list(HealthCheck),
)
TestSeason = pytest.mark.slow(Season.TestCase)


@pytest.fixture(scope="module")
def two_fields_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two") / "here"
    observe(folder / "in/a/m.fits", "A", 150)
    observe(folder / "in/b/m.fits", "B", 160, seed=1)
    cron(folder)
    shutil.copytree(folder, folder.with_name("kept"))
    return folder


@pytest.fixture
def two_fields(two_fields_once):
    shutil.rmtree(two_fields_once)
    return shutil.copytree(two_fields_once.with_name("kept"), two_fields_once)


def test_another_download_is_refused_and_changes_nothing(two_fields):
    before = contents(two_fields / "out")
    observe(two_fields / "other/m.fits", "D", 10, seed=2)
    assert "--overwrite" in cron(two_fields, source="other", status=1)
    assert contents(two_fields / "out") == before


def test_a_result_out_of_reach_is_kept_named_and_left_out_of_the_merged_catalog(two_fields):
    before = contents(two_fields / "out/B")
    listing = os.scandir

    def refusing(path):
        if Path(path) == two_fields / "in/b":
            raise PermissionError(13, "Permission denied", str(path))
        return listing(path)

    with mock.patch("os.scandir", refusing):
        said = cron(two_fields, "--overwrite")
    assert "Permission denied" in said and str(two_fields / "out/B") in said
    assert contents(two_fields / "out/B") == before
    assert list(read_table(two_fields / "out/catalog.fits")["field"]) == ["A"]
    assert list(Table.read(two_fields / "out/summary.ecsv")["status"]) == ["ok", "gone"]
    assert not cron(two_fields)
    assert list(read_table(two_fields / "out/catalog.fits")["field"]) == ["A", "B"]


def test_an_edited_catalog_is_replaced_only_with_overwrite(two_fields):
    fits.setval(path := two_fields / "out/B/catalog.fits", "NOTE", value="checked")
    assert "is kept as it is" in cron(two_fields)
    observe(two_fields / "in/b/m.fits", "B", 160, flux=100, seed=1)
    assert f"{path} was changed" in cron(two_fields, status=1)
    assert fits.getval(path, "NOTE") == "checked"
    cron(two_fields, "--overwrite")
    assert read_table(two_fields / "out/catalog.fits")["flux"][1] == pytest.approx(100, abs=2)


def test_a_new_field_of_the_same_name_does_not_replace_one_that_has_gone(two_fields):
    before = contents(two_fields / "out/A")
    observe(two_fields / "in/a/m.fits", "A", 170, seed=3)
    cron(two_fields)
    assert contents(two_fields / "out/A") == before
    assert set(read_table(two_fields / "out/catalog.fits")["field"]) == {"A_2", "B"}


def test_a_joint_catalog_keeps_a_band_that_waits_for_a_copy(tmp_path):
    observe(tmp_path / "in/a.fits")
    observe(tmp_path / "in/b.fits", band="350", seed=1)
    cron(tmp_path)
    before = contents(tmp_path / "out")
    observe(tmp_path / "in/b2.fits", band="350", seed=2)
    with (tmp_path / "in/b2.fits").open("ab"):
        cron(tmp_path)
    assert contents(tmp_path / "out") == before


def test_a_stray_map_fails_no_field_and_cron_hears_of_it(tmp_path):
    observe(tmp_path / "in/0.fits", BMAJ=14.5 / 3600, BMIN=10 / 3600, BPA=0.0)
    for seed in (1, 2):
        observe(tmp_path / f"in/{seed}.fits", seed=seed)
    # The next tile, which only just misses them.
    observe(tmp_path / "in/3.fits", seed=3, CRPIX1=20.5 + 40)
    observe(tmp_path / "in/far.fits", "C", 20, seed=4, PRODUCT="Matched-filtered")
    said = cron(tmp_path)
    assert "0.fits is left out" in said and "far.fits: it is already filtered" in said
    np.testing.assert_allclose(read_table(tmp_path / "out/catalog.fits")["flux"], [50, 50], atol=2)


def test_other_quantities_are_not_coadded_with_the_image(tmp_path):
    stokes = {"WCSAXES": 3, "CTYPE3": "STOKES", "CRPIX3": 1.0, "CDELT3": 1.0}
    observe(tmp_path / "in/f-I-image.fits", CRVAL3=1.0, **stokes)
    observe(tmp_path / "in/f-V-image.fits", flux=0, seed=1, CRVAL3=4.0, **stokes)
    for seed, name in enumerate(("I-residual", "I-model", "I-dirty", "I_bkg"), 2):
        observe(tmp_path / f"in/f-{name}.fits", flux=0, seed=seed)
    assert not cron(tmp_path)
    assert "f-I-image.fits" in fits.getval(tmp_path / "out/catalog.fits", "INMAP")
    assert read_table(tmp_path / "out/catalog.fits")["flux"][0] == pytest.approx(50, abs=2)


def test_a_folder_of_the_latest_release_is_brought_up_to_date(tmp_path):
    shutil.copytree(FIXTURE / "maps", tmp_path / "in")
    shutil.copytree(FIXTURE / "results", out := tmp_path / "out")
    # As if it had been written here, with the stamps last.
    for path in out.rglob(".*.json"):
        text = path.read_text().replace("/survey/maps", str(tmp_path / "in"))
        path.write_text(text.replace("/survey/results", str(out)))
    options = ("--no-plots", "--threads", 1, "-o", out)
    before = contents(out)
    assert "up to date" in command("run", tmp_path / "in", *options).out
    assert contents(out) == before

    observe(tmp_path / "in/other.fits", "B", 20)
    (tmp_path / "in/band2_night2.fits").unlink()
    command("run", tmp_path / "in", *options)
    merged = read_table(out / "catalog.fits")
    assert len(set(merged["field"])) == 2
    (kept,) = out.glob("*/1/catalog.fits")
    assert kept.read_bytes() == before[out / "1/catalog.fits"]
    assert "night1" in fits.getval(kept.parents[1] / "2/catalog.fits", "INMAP")
