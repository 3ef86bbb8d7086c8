"""Maps that come with no weights."""

import numpy as np
import pytest
from scipy import ndimage

from aztecfilt.model.geometry import FWHM_PER_SIGMA, BeamShape, PixelGrid
from aztecfilt.model.records import Field
from aztecfilt.noise.inferred_weights import with_inferred_weights
from tests.library.tools import gaussian

SHAPE, FWHM = (240, 250), 3.5
NOISE = np.random.default_rng(0).normal(size=SHAPE)
STARS = sum(
    f * gaussian(SHAPE, 30 + 37.3 * n, 120.4, FWHM) for n, f in enumerate(10.0 ** np.arange(5))
)


def weights_of(image, workspace):
    beam = BeamShape(np.eye(2) * (FWHM / FWHM_PER_SIGMA) ** 2)
    return with_inferred_weights(
        Field("map", image, None, PixelGrid.square(1)), beam, workspace
    ).weight


def test_a_noisy_rim_gets_its_weight_and_sources_keep_theirs(workspace):
    sigma = 1 + 4 * np.exp(-np.arange(SHAPE[0]) / 15)[:, None]
    ratio = weights_of(STARS + sigma * NOISE, workspace) * sigma**2
    for rows in (slice(0, 10), slice(10, 40), slice(100, None)):
        assert np.median(ratio[rows]) == pytest.approx(1, abs=0.15)
    assert ratio[116:125].min() > 0.6


@pytest.mark.parametrize(
    "image",
    [
        NOISE + STARS,
        ndimage.gaussian_filter(NOISE, 1.5) + STARS,
        # Resampling onto pixels of nearly the same size leaves a beat in the finest noise.
        ndimage.zoom(NOISE, 1.02, order=1),
        NOISE + 200 * ndimage.gaussian_filter(NOISE[::-1], 6) * (np.arange(SHAPE[1]) > 120),
    ],
    ids=["sources", "smoothed", "resampled", "cirrus"],
)
def test_even_noise_keeps_even_weights(image, workspace):
    assert weights_of(image, workspace) is None
