"""The variance of gaps is worked out only where they reach, and loses nothing by that."""

import numpy as np
import pytest

from aztecfilt.filtering.blend import filter_on
from aztecfilt.filtering.gaps import gap_leaks, gap_variance
from aztecfilt.filtering.levels import filter_margin, kernels_of
from aztecfilt.model.geometry import BeamShape, PixelGrid
from aztecfilt.model.images import Box
from aztecfilt.model.records import FilterModel, Observation, Psd, Psf
from tests.library.tools import gaussian

WHOLE = Box(0, 260, 0, 300)


@pytest.mark.parametrize(
    "core", [Box(60, 200, 50, 250), Box(0, 80, 60, 240)], ids=["round a hole", "along an edge"]
)
def test_a_tile_gets_the_variance_that_the_whole_map_has_there(core, workspace):
    weight = np.ones(WHOLE.shape, np.float32)
    weight[130:140, 120:150] = 0
    observation = Observation(
        "map", 0 * weight, weight, weight, PixelGrid(np.eye(2)), 0.0, 1.0, 1.0, WHOLE, False
    )
    k = np.linspace(0, 1, 300)
    power = 1 + 30 / (1 + (k / 0.08) ** 2) ** 1.5
    psf = Psf(gaussian((11, 11), 5, 5, 3), BeamShape(1.6 * np.eye(2)), 1.0, "test")
    model = FilterModel(observation, psf, Psd(k, power, power, "test"), "optimal")
    assert filter_margin(kernels_of(model)) < 50, "the gaps must leave part of the tile alone"
    leaks = gap_leaks(model, filter_on(model, WHOLE), WHOLE, workspace)
    expected = sum(leak**2 for leak in leaks)[core.slices]
    assert expected.max() > 0.01 * kernels_of(model).uniform_denominator
    np.testing.assert_allclose(
        gap_variance(model, core, workspace), expected, atol=1e-5 * expected.max()
    )
