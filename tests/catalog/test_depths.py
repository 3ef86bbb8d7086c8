"""The table of the area that reaches each depth."""

import numpy as np
import pytest
from astropy.table import Table

from tests.library.mosaics import PIXEL, POINT_ERROR, white, write_map
from tests.support import run


def test_a_map_of_two_tiers_has_their_depths_and_areas(tmp_path):
    shape = (120, 150)
    weight = np.broadcast_to(np.where(np.arange(150) < 60, 1, 0.25), shape)
    run(write_map(tmp_path / "map.fits", white(shape, 0) / np.sqrt(weight), weight), tmp_path)
    table = Table.read(tmp_path / "catalog.fits", "DEPTHS")
    expected = np.where(table["share"] < 0.4, 1, 2) * POINT_ERROR
    np.testing.assert_allclose(table["depth"][:-1], expected[:-1], rtol=0.08)
    whole = 120 * 150 * (PIXEL / 3600) ** 2
    assert list(table["area"]) == pytest.approx(table["share"] * whole, rel=0.01)
