"""Names tell sources apart, whatever the beam."""

import numpy as np
import pytest

from aztecfilt.io.products.source_names import sky_names


@pytest.mark.parametrize("fwhm", [0.001, 0.02, 0.39, 0.4, 3.9, 4.0, 18.0, 7200.0])
def test_sources_half_a_beam_apart_differ_in_their_digits(fwhm):
    east, north = np.mgrid[:6, :6].reshape(2, -1) * fwhm / 2 / 3600
    names = sky_names(150.1234 + east, -2.5678 + north, fwhm)
    assert len(set(names)) == 36 and all(name[-1].isdigit() for name in names)


def test_sources_in_one_place_get_a_letter_and_those_in_none_their_rank():
    names = sky_names(np.array([197.828561, 197.828562, np.nan]), np.full(3, -1.391051), 18.0)
    assert names == ["J131118.8-012327", "J131118.8-012327b", "S0003"]
