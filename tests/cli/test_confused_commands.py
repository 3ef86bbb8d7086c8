"""Groups, hints and counts from the shell, on a simulated deep field."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from scipy.integrate import quad
from scipy.spatial import KDTree

from tests.io.products.test_validity import assert_valid, assert_verified
from tests.library.tools import mock
from tests.support import command, read_table

DEEP = "--size 130 --pixel-size 6 --fwhm 18 --beam gaussian --spectrum white --coverage uniform"


@pytest.fixture(scope="module")
def deep(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deep")
    sky = "--counts schechter:9000,12,-1.2 --min-flux 1.5 --max-flux 100 --clustering 0.3"
    command("simulate", *DEEP.split(), *sky.split(), "--rms", 3, "--realizations", 3, "-o", folder)
    command("run", folder / "field.fits", "--no-plots", "-o", folder)
    return folder


def test_simulated_counts_follow_the_function_and_clustering_adds_pairs():
    settings = {"size": 300, "coverage": "uniform", "counts": "schechter:40000,3,-1.5", "fwhm": 9}
    even, clustered = (mock(**settings, min_flux=1, clustering=rms).sources for rms in (0, 0.6))
    for lowest in (1, 5):
        expected = quad(lambda s: 40000 / 3 * (s / 3) ** -1.5 * np.exp(-s / 3), lowest, 30)[0] / 16
        assert (even[2] > lowest).sum() == pytest.approx(expected, abs=3 * expected**0.5)
    pairs = [len(KDTree(np.c_[x, y]).query_pairs(2.0)) for x, y, _ in (even, clustered)]
    assert pairs[1] / pairs[0] == pytest.approx(np.exp(0.6**2), abs=0.15)


@pytest.mark.parametrize("suffix", [".fits", ".csv"])
def test_rows_with_a_blank_group_or_hint_are_kept_and_told_of(suffix, deep, tmp_path):
    truth = read_table(deep / "truth.fits")
    listed, blank = truth["ra", "dec", "hint", "group"], np.arange(len(truth)) % 10 == 3
    for name in ("hint", "group"):
        listed[name] = MaskedColumn(listed[name], mask=blank)
    listed.write(path := tmp_path / f"list{suffix}")
    options = "--stack-by", "group", "--prior-column", "hint", "--plots", "-o", tmp_path / "f.fits"
    log = command("photometry", deep / "calibrated.fits", path, *options).err
    assert f"blank group: {blank.sum()};" in log and f"blank hint: {blank.sum()};" in log
    assert "warning" not in log
    rows, stacks = read_table(tmp_path / "f.fits"), Table.read(tmp_path / "f.fits", hdu="STACKS")
    assert len(rows) == len(truth) and (rows["flux_post"][blank] > 0).all()
    assert list(stacks["group"]) == [1, 2, 3, 4]
    true = [truth["flux"][(truth["group"] == n) & ~blank].mean() for n in stacks["group"]]
    assert (np.abs(stacks["flux"] - true) < 3 * stacks["flux_err"]).all()
    assert len(fits.getdata(tmp_path / "f.fits", "STACK_IMAGES")) == 4
    assert (tmp_path / "f_stacks.png").exists()
    assert_valid([tmp_path / "f.fits"])
    assert_verified([tmp_path / "f.fits"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--stack-by", "mass"], "no columns named mass"),
        (["--prior-column", "mass"], "no columns named mass"),
        (["--prior-column", "kind"], "kind"),
        (["--prior-column", "z"], "does not differ"),
        (["--stack-by", "kind"], "group of one"),
    ],
)
def test_a_bad_column_is_named(options, words, deep, tmp_path):
    (path := tmp_path / "list.csv").write_text("x,y,kind,z\n30,40,a,1\n60,40,a,1\n50,80,b,1\n")
    arguments = deep / "calibrated.fits", path, *options, "-o", tmp_path / "f.fits"
    error = command("photometry", *arguments, status=1).err
    assert words in error and "list.csv" in error
    assert not (tmp_path / "f.fits").exists()


def test_the_catalogs_counts_warn_where_the_maps_are_right(deep, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    calibrated, catalog = deep / "calibrated.fits", deep / "catalog.fits"
    log = command("counts", calibrated, "--bins", "4,8,16,32", "--plots", "-o", "map.fits").err
    rows = read_table("map.fits")
    flux = read_table(deep / "truth.fits")["flux"]
    true = np.histogram(flux, [4, 8, 16, 32])[0] / np.array([4, 8, 16]) / (130 * 6 / 3600) ** 2
    assert "warning" not in log and (tmp_path / "map.png").exists()
    assert (np.abs(rows["dnds"] - true) < rows["dnds_hi"] - rows["dnds_lo"]).all()
    assert_verified(["map.fits"])

    command("completeness", calibrated, "--like", catalog, "--injections", 400, "-o", "c.fits")
    log = command("counts", catalog, "--completeness", "c.fits", "-o", "old.fits").err
    assert "warning" in log and "aztecfilt counts calibrated.fits" in log
    assert "needs --completeness" in command("counts", catalog, "-o", "n.fits", status=2).err
    assert (
        "start them higher"
        in command("counts", calibrated, "--bins", "0.1,1", "-o", "n.fits", status=1).err
    )
