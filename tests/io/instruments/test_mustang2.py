"""MIDAS's maps are known by their cards, which also give their fluxes."""

import numpy as np
import pytest

from aztecfilt.model.images import Box
from tests.io.instruments.test_layouts import GIVE_BEAM, ZEROED, primary
from tests.io.reading import as_read, opened_with
from tests.io.sky import NOISE, WEIGHT, assert_true_sky, image, write
from tests.library.tools import gaussian
from tests.support import command, read_table, run

GAIN = 0.8  # Jy/K
KELVINS = ZEROED / 1e3 / GAIN


def midas(path, values=KELVINS, **cards):
    return write(path, primary(values, **cards), image(WEIGHT, "wtmap"))


@pytest.mark.parametrize(
    ("name", "scale", "cards"),
    [
        ("any.fits", 1, {"UNITS": "Kelvin", "JY2K": GAIN}),
        ("any.fits", 1e3, {"UNITS": "mK", "JY2K": -1, "ANTGAIN": 1 / GAIN}),
        ("Kelvin_X_map_iter1.fits", GAIN, {"UNITS": "Jy/beam", "JY2K": GAIN}),
        ("Jy_X_map_iter1.fits", GAIN, {}),
    ],
)
def test_the_cards_give_millijansky(name, scale, cards, tmp_path):
    catalog = as_read(midas(tmp_path / name, scale * KELVINS, **cards), *GIVE_BEAM)
    assert (catalog.meta["INLAYOUT"], catalog["flux"].unit) == ("midas", "mJy")
    assert "warning" not in catalog.meta["log"]
    assert_true_sky(catalog)


@pytest.mark.parametrize(("gain", "unit", "area"), [(-1, "K", 124), (GAIN, "mJy", 136.8)])
def test_the_gain_gives_the_beams_area(gain, unit, area, path):
    opened, reduction = opened_with(midas(path, UNITS="Kelvin", JY2K=gain))
    assert opened.sky.unit.flux_unit == unit
    assert reduction.psf.solid_angle == pytest.approx(area, rel=0.001)


def test_a_noise_map_in_jansky_is_brought_to_the_maps_kelvin(tmp_path):
    noise = midas(tmp_path / "noise.fits", NOISE[0] * GAIN, UNITS="Jy/beam")
    source = midas(tmp_path / "map.fits", UNITS="Kelvin", JY2K=GAIN)
    field = opened_with(source, "--noise", noise)[0].field
    (plane,) = field.noise.planes(Box.whole(WEIGHT.shape))
    np.testing.assert_allclose(plane, NOISE[0])


def test_stored_products_keep_the_gain(path, tmp_path):
    point = gaussian((64, 64), 32, 32, 9 / 3)
    values = 0.01 * point + np.random.default_rng(0).normal(0, 2e-5, point.shape)
    write(path, primary(values, UNITS="Kelvin", JY2K=GAIN), image(np.ones((64, 64)), "wtmap"))
    direct = run(path, tmp_path, "--frequency", "90GHz")
    command("findsources", tmp_path / "calibrated.fits", "-o", tmp_path / "staged.fits")
    for catalog in (direct, read_table(tmp_path / "staged.fits")):
        assert catalog["flux"].unit == "mJy"
        assert catalog["flux"][0] == pytest.approx(8, rel=0.01)
