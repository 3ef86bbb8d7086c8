"""The choice between a point, a Gaussian and two points, against dense fits of all three."""

import numpy as np
import pytest

from aztecfilt.detection.search import find_sources
from aztecfilt.detection.significance import EXTENT_CHI2
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.parameters import Free
from aztecfilt.fitting.sources import Sources
from tests.fitting.dense import TinyMap, dense_fit

THRESHOLD = 4.5
SKIES = {
    "point": [[12, 27.3, 28.1, 0, 0, 0]],
    "barely wide": [[8, 27.3, 28.1, 0.3, 0, 0.3]],
    "round": [[30, 27.3, 28.1, 3, 0, 3]],
    "long": [[30, 27.3, 28.1, 8, 3, 3]],
    "pair": [[14, 25.4, 27.3, 0, 0, 0], [9, 29.3, 29.0, 0, 0, 0]],
    "unequal pair": [[16, 27.3, 26.1, 0, 0, 0], [4.5, 27.9, 30.6, 0, 0, 0]],
}


@pytest.fixture(scope="module")
def tiny():
    return TinyMap()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("sky", SKIES)
def test_the_search_ends_on_the_model_that_dense_fits_prefer(sky, seed, tiny):
    data, (flux, x, y, *_) = tiny.observe(SKIES[sky], seed), SKIES[sky][0]
    pair = [[flux / 2, x + dx, y + dx / 2, 0, 0, 0] for dx in (-1.5, 1.5)]
    models = [
        (0, [[flux, x, y, 0, 0, 0]]),
        (EXTENT_CHI2, [[flux, x, y, 2, 0, 2]]),
        (THRESHOLD**2, SKIES[sky] if "pair" in sky else pair),
    ]
    results = []
    for least_gain, start in models:
        free = Free.all_of(Sources(np.array(start, float))).numbers
        (best,), _, covariance, chi2 = dense_fit([tiny], [data], [start], [free])
        errors = np.zeros(free.shape)
        errors[free >= 0] = np.sqrt(np.abs(covariance.diagonal()))
        results.append((chi2 + least_gain, best, errors))
    _, best, errors = min(results, key=lambda result: result[0])

    found = find_sources(Fit.of(tiny.scene(data), Sources.none()), THRESHOLD).sources

    assert len(found) == len(best) == len(SKIES[sky])
    assert found.is_gaussian.any() == (sky in ("round", "long"))
    assert (np.abs(found.values[np.argsort(-found.amplitude)] - best) <= 0.15 * errors).all()
