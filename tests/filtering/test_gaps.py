"""The variance of gaps is worked out only where they reach, and loses nothing by that."""

import numpy as np
import pytest

from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.gaps import Gaps
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box
from aztecfilt.model.records import Psf
from tests.library.tools import K, gaussian, radial_noise

WHOLE = Box(0, 260, 0, 300)


@pytest.mark.parametrize(
    "core", [Box(60, 200, 50, 250), Box(0, 80, 60, 240)], ids=["round a hole", "along an edge"]
)
def test_a_tile_gets_the_variance_that_the_whole_map_has_there(core, workspace):
    weight = np.ones(WHOLE.shape, np.float32)
    weight[130:140, 120:150] = 0
    power = 1 + 30 / (1 + (K / 0.08) ** 2) ** 1.5
    psf = Psf(gaussian((11, 11), 5, 5, 3), BeamShape(1.6 * np.eye(2)), 1.0, "test")
    whole = Filter(radial_noise(weight, power), psf)
    assert whole.kernels.margin < 50, "the gaps must leave part of the tile alone"
    leaks = Gaps(whole.on(WHOLE)).leaks(workspace)
    expected = sum(leak**2 for leak in leaks)[core.slices]
    assert expected.max() > 0.01 * whole.kernels.uniform_denominator
    np.testing.assert_allclose(
        whole.gap_variance(core, workspace), expected, atol=1e-5 * expected.max()
    )
