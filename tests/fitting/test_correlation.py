import numpy as np
import pytest

from aztecfilt.fitting.correlation import Correlation
from tests.fitting.dense import TinyMap


@pytest.fixture(scope="module")
def tiny():
    return TinyMap(even=True)


@pytest.mark.parametrize("extent", [(0, 0, 0), (-0.5, 0, 0.5), (6, 2, 3)])
@pytest.mark.parametrize("offset", [(0, 0), (2.5, -1.5), (6, 3)])
def test_the_closed_form_gives_the_overlap_of_two_sources(extent, offset, tiny):
    point, one, other = (
        tiny.whitening @ tiny.draw([[1, 25 + dx, 26 + dy, *own]])
        for (dx, dy), own in (((0, 0), (0, 0, 0)), ((0, 0), extent), (offset, (1, 0, 1)))
    )
    correlation = Correlation((tiny.scene(point).filter.kernels,))
    found = correlation.slopes(np.ones((1, 1)), np.add([extent], [1, 0, 1]), np.array([offset]), 0)
    assert found[0, 0] == pytest.approx(one @ other / (point @ point), abs=0.003)
