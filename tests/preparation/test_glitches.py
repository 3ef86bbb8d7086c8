"""Hot and cold pixels become gaps. Noise and sources never do."""

import logging

import numpy as np
import pytest

import aztecfilt
from aztecfilt.runtime.planes import read
from tests.io.reading import opened_with
from tests.library.known_noise import stages_of
from tests.library.tools import gaussian, lattice

SHAPE = (100, 100)
NOISE = np.random.default_rng(0).normal(size=SHAPE)


def gaps(stages):
    """Each one as (row, column)."""
    return {(row, column) for row, column in np.argwhere(read(stages.observation.weight) == 0)}


@pytest.mark.parametrize(
    ("glitches", "message"),
    [
        ({(20, 30): 15}, "1 hot or cold pixel is"),
        ({(20, 30): 1e6, (70, 41): -40, (0, 50): 100}, "3 hot or cold pixels are"),
        ({(50, 50): 200, (50, 51): 300, (50, 52): 150}, "3 hot or cold pixels are"),
    ],
    ids=["faint", "hot, cold and on the edge", "a track along a row"],
)
def test_glitches_become_gaps_and_are_counted(glitches, message, workspace, caplog):
    image = NOISE.copy()
    for place, height in glitches.items():
        image[place] += height
    with caplog.at_level(logging.INFO, "aztecfilt"):
        assert gaps(stages_of(image, workspace)) == set(glitches)
    assert message in caplog.text


@pytest.mark.parametrize("offset", [2, 8], ids=["on its flank", "two beams away"])
def test_a_source_beside_a_glitch_keeps_its_flux(offset):
    image = NOISE + 20 * gaussian(SHAPE, 50.2, 40.3, 4)
    image[40, 50 + offset] += 3000
    (source,) = aztecfilt.find_sources(image, fwhm=4, pixel_size=1, threshold=5).catalog
    # The error of a flux is 1/√(Σ f²), which is 0.33.
    assert source["flux"] == pytest.approx(20, abs=1)
    assert np.hypot(source["x"] - 50.2, source["y"] - 40.3) < 0.2


def test_noise_has_no_glitch_even_where_it_is_louder_than_its_weights_say(workspace, caplog):
    column = np.indices(SHAPE)[1]
    weight = np.geomspace(0.01, 1, SHAPE[0])[:, None] * np.ones(SHAPE)
    image = NOISE / np.sqrt(weight) * np.where(column < 20, 4, 1)
    with caplog.at_level(logging.INFO, "aztecfilt"):
        assert not gaps(stages_of(image, workspace, weight))
    assert "hot or cold" not in caplog.text


@pytest.mark.parametrize("fwhm", [1.2, 1.5, 2.0, 3.0])
def test_a_bright_undersampled_source_is_no_glitch(fwhm, workspace):
    x, y = lattice(SHAPE[0], 14, seed=0)
    # A source is sharpest when it is centred on a pixel.
    x[::2] = np.rint(x[::2])
    y[::2] = np.rint(y[::2])
    peaks = np.geomspace(10, 1e5, len(x))
    sky = sum(peak * gaussian(SHAPE, *at, fwhm) for peak, *at in zip(peaks, x, y, strict=True))
    assert not gaps(stages_of(NOISE + sky, workspace, fwhm=fwhm))


@pytest.mark.parametrize(
    "pattern",
    ["scuba2/rleo*", "toltec/*a1100*", "pacs_repeats/*1959*", "abell_1689/hspireplw*247*"],
)
def test_a_real_map_of_bright_points_has_no_glitch(pattern, real_data, caplog):
    (path,) = real_data.glob(pattern)
    with caplog.at_level(logging.INFO, "aztecfilt"):
        assert read(opened_with(path)[1].observation.weight).any()
    assert "hot or cold" not in caplog.text


@pytest.mark.parametrize(("dy", "dx"), [(0, 1), (1, 0), (1, 1), (1, -1)])
def test_a_track_of_equal_glitches_is_left_out_whole(dy, dx, workspace):
    image = np.random.default_rng(0).normal(size=(100, 100))
    track = (50 + dy * np.arange(5), 50 + dx * np.arange(5))
    image[track] += 200
    assert not read(stages_of(image, workspace).observation.weight)[track].any()
