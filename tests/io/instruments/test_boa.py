"""BoA's odd names for its planes and axes."""

import numpy as np
import pytest
from astropy.io import fits

from aztecfilt.io.maps.sky import position_columns
from tests.io.reading import opened_with
from tests.io.sky import SIGNAL, WEIGHT, header, image, write


def boa(path, cards):
    signal = image(SIGNAL, "Intensity", cards, fits.PrimaryHDU, CREATOR="BoA", BUNIT="Jy/beam")
    others = (image(values, "Intensity", cards) for values in (WEIGHT, 1.0 * (WEIGHT > 0)))
    return opened_with(write(path, signal, *others))[0]


@pytest.mark.parametrize("projection", ["GLS", "SFL"])
def test_planes_of_one_name_are_known_by_their_order(projection, path):
    field = boa(path, header(CTYPE1=f"RA---{projection}", CTYPE2=f"DEC--{projection}")).field
    np.testing.assert_array_equal(field.signal[:, :], SIGNAL)
    np.testing.assert_array_equal(field.weight[:, :], WEIGHT)
    assert field.grid.size == pytest.approx(3, rel=1e-3)


def test_horizontal_offsets_stay_in_arcsec(path):
    cards = header(CTYPE1="OLON--SFL", CTYPE2="OLAT--SFL", CUNIT1="arcsec", CUNIT2="arcsec")
    cards.update(CDELT1=3.0, CDELT2=3.0, CRVAL1=1.0, CRVAL2=-2.0, CRPIX1=61, CRPIX2=61)
    columns = position_columns(boa(path, cards).sky, np.array([50.0]), np.array([70.0]))
    assert [each.name for each in columns] == ["azoffset", "eloffset"]
    assert [each.unit for each in columns] == ["arcsec", "arcsec"]
    assert [each[0] for each in columns] == pytest.approx([-29, 28])
