import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve

from aztecfilt.numerics.blur import Gaussians


def normal(size, x, y, covariance):
    offset = np.stack(np.meshgrid(np.arange(size) - x, np.arange(size) - y), axis=-1)
    square = np.einsum("...i,ij,...j", offset, np.linalg.inv(covariance), offset)
    return np.exp(-square / 2) / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))


@pytest.mark.parametrize("extent", [(0.1, 0.05, 0.2), (9, -4, 3), (40, 5, 30), (-0.4, 0.1, 0.5)])
def test_a_gaussian_through_a_gaussian_beam_matches_the_closed_form(extent):
    beam, image = 3 * np.eye(2), np.zeros((90, 90))
    Gaussians(np.array([44.3]), np.array([41.8]), np.array([extent], float)).add_to(
        image, np.ones(1)
    )
    seen = fftconvolve(image, normal(31, 15, 15, beam), "same")
    expected = normal(90, 44.3, 41.8, beam + np.array(extent)[[[0, 1], [1, 2]]])
    assert np.abs(seen - expected).max() < 5e-4 * expected.max()


@given(st.integers(0, 999))
def test_sampling_is_the_transpose_of_drawing_even_at_an_edge(seed):
    random = np.random.default_rng(seed)
    x, y, xx, yy = random.uniform(0.1, 30, (4, 3))
    gaussians = Gaussians(x, y, np.column_stack([xx, 0.5 * np.sqrt(xx * yy), yy]))
    image, drawn, amplitude = (
        random.normal(size=(40, 50)),
        np.zeros((40, 50)),
        random.normal(size=3),
    )
    gaussians.add_to(drawn, amplitude)
    sampled = gaussians.derivatives(image, 0)[:, 0, 0]
    assert (drawn * image).sum() == pytest.approx(amplitude @ sampled, abs=1e-5)
