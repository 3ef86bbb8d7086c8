import numpy as np
import pytest

from aztecfilt.detection.seams import WindowRows, once_each
from aztecfilt.model.geometry import FWHM_PER_SIGMA, BeamShape
from aztecfilt.model.images import Box

BEAM = BeamShape(np.eye(2) * (4 / FWHM_PER_SIGMA) ** 2)
# The seam is at x = 49.5.
LEFT = Box(0, 50, 0, 50)
RIGHT = Box(0, 50, 50, 100)


def rows_at(places, window=0, extent=0.0):
    kind = [("x", float), ("y", float), ("extent", float, 3), ("window", int)]
    return np.array([(x, y, (extent, 0, extent), window) for x, y in places], kind)


def listed(left, right, **options):
    """(x, window) of what is listed, from the x at which each window has its sources."""
    windows = [
        WindowRows.near(core, rows_at([(x, 20) for x in found], number, **options), BEAM)
        for number, (core, found) in enumerate([(LEFT, left), (RIGHT, right)])
    ]
    return sorted(once_each(windows, BEAM)[["x", "window"]].tolist())


@pytest.mark.parametrize(
    ("left", "right", "expected"),
    [
        pytest.param(49.6, 49.2, (49.6, 0), id="both outside"),
        pytest.param(48.9, 50.4, (50.4, 1), id="both inside"),
        pytest.param(45.0, 45.1, (45.0, 0), id="both in the left core"),
        pytest.param(54.1, 54.0, (54.0, 1), id="both in the right core"),
        pytest.param(49.5, 49.5, (49.5, 0), id="exactly on the seam"),
    ],
)
def test_the_window_in_which_a_source_lies_deeper_lists_it(left, right, expected):
    assert listed([left], [right]) == [expected]


def test_a_source_that_only_the_neighbour_has_is_left_out():
    assert listed([], [46.0]) == []
    assert listed([53.0], []) == []


def test_a_source_that_only_its_own_window_has_is_listed():
    assert listed([49.4], []) == [(49.4, 0)]
    assert listed([], [49.6]) == [(49.6, 1)]


def test_a_close_pair_across_a_seam_stays_a_pair():
    assert listed([48.0, 51.1], [47.9, 51.0]) == [(48.0, 0), (51.0, 1)]


def test_a_wide_source_is_one_though_the_windows_place_it_a_beam_apart():
    assert listed([47.0], [51.0], extent=30.0) == [(47.0, 0)]
    assert listed([47.0], [51.0]) == [(47.0, 0), (51.0, 1)]


def test_a_source_at_the_corner_of_four_windows_is_listed_once():
    cores = [LEFT, RIGHT, LEFT.moved(0, 50), RIGHT.moved(0, 50)]
    for places in np.random.default_rng(0).uniform(48.9, 50.1, (50, 4, 1, 2)):
        windows = [
            WindowRows.near(core, rows_at(found), BEAM)
            for core, found in zip(cores, places, strict=True)
        ]
        assert len(once_each(windows, BEAM)) == 1


def test_a_source_just_beyond_the_edge_of_the_map_is_listed():
    assert listed([-0.8], [99.9]) == [(-0.8, 0), (99.9, 1)]


def test_windows_without_sources_list_nothing():
    assert listed([], []) == []
