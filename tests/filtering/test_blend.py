"""A blend of filters, on a map whose weight falls across it."""

import numpy as np
import pytest

from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.stationary import StationaryFilter
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box
from aztecfilt.model.records import Psf
from aztecfilt.noise.confusion import Confusion
from tests.library.tools import K, gaussian, radial_noise

WHOLE = Box(0, 500, 0, 900)


@pytest.mark.parametrize("negligible", [0, 1e-3])
def test_a_few_sources_on_windows_of_their_own_respond_as_on_the_whole_map(negligible, monkeypatch):
    weight = np.broadcast_to(np.geomspace(1, 0.03, 900, dtype="f4"), WHOLE.shape)
    noise = radial_noise(weight, 1 + 0 * K, Confusion(100 * np.exp(-64 * K**2)))
    psf = Psf(gaussian((11, 11), 5, 5, 3), BeamShape(1.6 * np.eye(2)), 1.0, "test")
    linear = Filter(noise, psf).on(WHOLE)
    assert len(linear.layers) > 1 and linear.layers[0].window != WHOLE
    impulses = np.zeros(WHOLE.shape, np.float32)
    edge = linear.layers[0].window.x1
    impulses[[3, 250, 255, 400, 402], [10, 300, 310, edge - 2, edge + 3]] = 1, -2, 0.5, 1, 1
    exact = linear.numerator(linear.model(impulses))
    monkeypatch.delattr(StationaryFilter, "_whole_response")
    allowed = max(negligible, 1e-5) * np.abs(exact).max()
    np.testing.assert_allclose(linear.response(impulses, negligible), exact, atol=allowed)
