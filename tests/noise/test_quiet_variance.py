"""The variance of a sum on even coverage, against a covariance that is written out in full."""

import numpy as np
import pytest

from aztecfilt.noise.cirrus import Cirrus
from aztecfilt.noise.confusion import Confusion
from aztecfilt.noise.term import TermImage
from tests.library.tools import radial_noise


def test_it_parts_the_instrument_from_the_even_sky_and_leaves_out_cirrus():
    k = np.linspace(0, 1, 2000)
    blobs = 8 * np.pi * np.exp(-8 * (np.pi * k) ** 2)  # of unit variance, with a σ of 2 pixels
    cirrus = Cirrus(blobs, TermImage(np.ones((40, 40)), 1))
    noise = radial_noise(np.ones((40, 40)), 3 + 0 * k, Confusion(blobs), cirrus, k=k)
    y, x = np.indices((15, 21)).reshape(2, -1)
    vector = np.where(np.hypot(x - 10, y - 7) < 5, 1.0, -0.3)
    sky = np.exp(-((x - x[:, None]) ** 2 + (y - y[:, None]) ** 2) / 8)
    expected = (3 * vector @ vector, vector @ sky @ vector)
    assert noise.quiet_variance(vector.reshape(15, 21)) == pytest.approx(expected, rel=0.005)
