"""The commands on a map of two sectors."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from tests.io.products.test_validity import assert_valid, assert_verified
from tests.library.mosaics import points, small_sectors, white, write_map
from tests.library.tools import nearest
from tests.support import command, read_table, run

PRODUCTS = ["psd.fits", "psf.fits", "filtered.fits", "calibrated.fits", "catalog.fits"]
SHAPE = (110, 220)
X = np.array([30.2, 70.7, 109.5, 108.0, 111.4, 160.3, 195.9])
Y = np.array([40.6, 80.1, 55.2, 20.8, 90.3, 30.5, 75.0])
FLUX = np.array([6.0, 20, 12, 8, 10, 30, 7])


@pytest.fixture(scope="module", autouse=True)
def two_sectors():
    with small_sectors(110):
        yield


def reduced(folder, realizations):
    weight = np.broadcast_to(np.linspace(1, 0.75, SHAPE[1]), SHAPE)
    noise = [white(SHAPE, seed) / np.sqrt(weight) for seed in range(realizations + 1)]
    write_map(folder / "map.fits", noise[0] + points(SHAPE, X, Y, FLUX), weight, noise[1:])
    assert "sectors: 2" in run(folder / "map.fits", folder, "--threads", 2).meta["log"]
    return folder


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return reduced(tmp_path_factory.mktemp("alone"), 0)


@pytest.fixture(scope="module")
def with_realizations(tmp_path_factory):
    return reduced(tmp_path_factory.mktemp("realizations"), 4)


@pytest.fixture(params=["alone", "with_realizations"])
def results(request):
    return request.getfixturevalue(request.param)


def assert_same_values(one, other):
    with fits.open(one) as first, fits.open(other) as second:
        assert [hdu.name for hdu in first] == [hdu.name for hdu in second]
        for own, its in zip(first[1:], second[1:], strict=True):
            assert own.data.tobytes() == its.data.tobytes(), f"{one.name}[{own.name}]"


def test_the_five_commands_on_one_thread_equal_run_on_two(results, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source = results / "map.fits"
    for line in (
        ["psd", source],
        ["psf", source],
        ["filter", source, "--psd", "psd.fits", "--psf", "psf.fits"],
        ["calibrate", "filtered.fits"],
        ["findsources", "calibrated.fits"],
    ):
        command(*line, "--threads", 1, "-o", PRODUCTS[len(list(tmp_path.iterdir()))])
    for name in PRODUCTS:
        assert_same_values(tmp_path / name, results / name)


def test_the_catalog_has_the_sources_that_were_put_in(results):
    catalog = read_table(results / "catalog.fits")
    distance, found = nearest(catalog, X, Y)
    assert (catalog["snr"] > 5).sum() == len(X) and distance.max() < 0.6
    assert (np.abs(found["flux"] - FLUX) < 3 * found["flux_err"]).all()


def test_the_products_are_valid_fits_and_nothing_hidden_is_left(results):
    assert not list(results.glob(".*"))
    assert_valid([results / name for name in PRODUCTS])
    assert_verified([results / name for name in PRODUCTS])


def test_one_seed_gives_the_same_injections_for_any_threads_and_tiles(alone, tmp_path):
    tables = []
    for threads, memory in ((1, "4GB"), (2, "4GB"), (1, "176MB")):
        target = tmp_path / f"{threads}_{memory}.fits"
        options = ["--injections", 150, "--threads", threads, "--max-memory", memory]
        command("completeness", alone / "calibrated.fits", *options, "-o", target)
        tables.append(Table.read(target, "INJECTIONS"))
    for other in tables[1:]:
        for name in ("x", "y", "flux"):
            np.testing.assert_array_equal(other[name], tables[0][name])
