"""Values between pixels and between cells, against closed forms and scipy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from aztecfilt.model.images import Box
from aztecfilt.numerics.interpolation import derivatives, scatter, spread

X, Y = np.random.default_rng(0).uniform(8, 30, (2, 600))


def test_a_wave_and_its_slopes_are_right_between_the_pixels():
    rows, columns = np.indices((40, 50))
    found = derivatives(np.cos(0.7 * columns - 0.4 * rows), X, Y, 2)
    for m, n in np.ndindex(3, 3):
        expected = ((-0.4j) ** m * 0.7j**n * np.exp(0.7j * X - 0.4j * Y)).real
        np.testing.assert_allclose(found[:, m, n], expected, atol=1e-6)


def test_scattering_is_the_transpose_of_sampling():
    random = np.random.default_rng(1)
    image, amplitude = random.normal(size=(40, 50)), random.normal(size=len(X))
    impulses = scatter(image.shape, X, Y, amplitude, image.dtype)
    sampled = derivatives(image, X, Y, 0)[:, 0, 0]
    assert (impulses * image).sum() == pytest.approx(amplitude @ sampled)


@given(st.integers(1, 5), st.integers(-9, 40), st.integers(-9, 40), st.sampled_from([None, 0]))
def test_cells_are_spread_onto_any_box_as_scipy_would(side, y0, x0, first):
    cells, box = np.random.default_rng(side).normal(size=(7, 9)), Box(y0, y0 + 13, x0, x0 + 17)
    at = (np.mgrid[box.slices] - ((side - 1) / 2 if first is None else first)) / side
    expected = ndimage.map_coordinates(cells, at, order=1, mode="nearest")
    np.testing.assert_allclose(spread(cells, side, box, first), expected, atol=1e-12)
