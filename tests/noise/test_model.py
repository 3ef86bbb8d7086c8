"""The noise model's answers, against a covariance matrix that is written out in full."""

import pickle

import numpy as np
import pytest

from aztecfilt.filtering.filter import Filter
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box
from aztecfilt.model.records import Psf
from aztecfilt.noise.cirrus import Cirrus
from aztecfilt.noise.confusion import Confusion
from aztecfilt.noise.term import TermImage
from tests.library.tools import gaussian, radial_noise

SIDE = 32
Y, X = np.indices((SIDE, SIDE))
WEIGHT = (0.2 + X / SIDE) * (np.hypot(X - 20, Y - 12) > 3)
STRENGTH = 3.0 * Y / SIDE
K = np.linspace(0, 1, 2000)


def blobs(width):
    """The spectrum of unit variance whose correlation is a Gaussian of this σ."""
    return 2 * np.pi * width**2 * np.exp(-2 * (np.pi * width * K) ** 2)


@pytest.fixture(scope="module")
def noise():
    cirrus = Cirrus(blobs(4), TermImage(STRENGTH, 1))
    return radial_noise(WEIGHT, 1 + blobs(1.5), Confusion(0.5 * blobs(2)), cirrus, k=K)


@pytest.fixture(scope="module")
def covariance():
    square = (X.ravel() - X.ravel()[:, None]) ** 2 + (Y.ravel() - Y.ravel()[:, None]) ** 2
    sigma = np.where(WEIGHT > 0, WEIGHT, np.inf).ravel() ** -0.5
    seen = (WEIGHT > 0).ravel()
    instrument = np.outer(sigma, sigma) * ((square == 0) + np.exp(-square / (2 * 1.5**2)))
    cirrus = np.sqrt(np.outer(STRENGTH, STRENGTH)) * np.exp(-square / (2 * 4**2))
    return (instrument + 0.5 * np.exp(-square / (2 * 2**2)) + cirrus) * np.outer(seen, seen)


VECTORS = {
    "pixel": 1.0 * ((X == 5) & (Y == 25)),
    "aperture over a hole": 1.0 * (np.hypot(X - 18, Y - 14) < 8),
    "difference": np.sign(X - 15.5),
}


@pytest.mark.parametrize("name", VECTORS)
def test_the_variance_of_a_measurement_is_that_of_the_full_matrix(name, noise, covariance):
    vector = VECTORS[name]
    exact = vector.ravel() @ covariance @ vector.ravel()
    assert noise.variance(vector) == pytest.approx(exact, rel=0.005)


def test_drawn_maps_scatter_as_the_full_matrix_says(noise, covariance):
    maps = np.array([noise.draw(seed, reach=24) for seed in range(150)])
    assert not maps[:, WEIGHT == 0].any()
    # Whitened by the true covariance, every mode has unit variance.
    seen = (WEIGHT > 0).ravel()
    root = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    whitened = np.linalg.solve(root, maps.reshape(len(maps), -1)[:, seen].T)
    assert whitened.var() == pytest.approx(1, abs=0.02)
    for vector in VECTORS.values():
        scatter = (maps * vector).sum(axis=(1, 2)).std()
        assert scatter == pytest.approx(noise.variance(vector) ** 0.5, rel=0.2)


def test_boxes_drawn_with_one_seed_join_up(noise):
    box = Box(5, 20, 11, 30)
    np.testing.assert_allclose(noise.draw(7, box), noise.draw(7)[box.slices], atol=1e-9)


def test_a_pickled_filter_gives_any_image_its_flux(noise):
    psf = Psf(gaussian((13, 13), 6, 6, 3), BeamShape(1.6 * np.eye(2)), 1.0, "test")
    image = 7 * gaussian(WEIGHT.shape, 10, 20, 3)
    own = Filter(noise, psf)
    flux = own.apply(image)
    assert flux[20, 10] == pytest.approx(7, rel=2e-3) and np.isnan(flux[12, 20])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(own)).apply(image), flux)
