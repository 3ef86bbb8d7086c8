"""Only the instrument's noise sets a map's weight."""

import pytest
from scipy import ndimage

import aztecfilt
from tests.library.mosaics import FWHM, white, write_map

SHAPE = (120, 120)


def smooth(seed, rms, width=FWHM):
    image = ndimage.gaussian_filter(white(SHAPE, seed), width / 2.3548, mode="wrap")
    return rms * image / image.std()


def share_of_second(tmp_path, first, second):
    maps = [write_map(tmp_path / f"{n}.fits", each) for n, each in enumerate((first, second))]
    return aztecfilt.coadd(maps).inputs["weight"][1]


@pytest.mark.parametrize("confusion", [0, 4])
def test_a_night_four_times_as_noisy_has_a_seventeenth_under_any_sky(confusion, tmp_path):
    sky = smooth(0, confusion)
    share = share_of_second(tmp_path, sky + white(SHAPE, 1), sky + 4 * white(SHAPE, 2))
    assert share == pytest.approx(1 / 17, rel=0.15)


def test_a_night_of_bad_weather_counts_less_though_its_white_noise_is_the_same(tmp_path):
    assert share_of_second(tmp_path, white(SHAPE, 1), white(SHAPE, 2) + smooth(3, 2)) < 0.15


def test_a_map_that_was_slightly_smoothed_is_no_better_for_that(tmp_path):
    blurred = ndimage.gaussian_filter(white(SHAPE, 2), 0.5)
    assert 0.45 < share_of_second(tmp_path, white(SHAPE, 1), blurred) < 0.65
