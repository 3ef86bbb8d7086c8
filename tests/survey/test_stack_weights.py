"""A stack counts each galaxy once, and by what the map knows of it."""

import numpy as np
import pytest
from astropy.table import Table

import aztecfilt
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import FWHM_PER_SIGMA, BeamShape
from aztecfilt.survey.repeats import repeated_rows
from tests.library.mosaics import FWHM, PIXEL, points, white

SHAPE = (100, 100)
X = np.array([20.3, 50.0, 80.6, 25.2, 75.7])
Y = np.array([20.0, 50.2, 25.5, 78.4, 80.1])


def stacked(image, x, y):
    result = aztecfilt.find_sources(image, fwhm=FWHM * PIXEL, pixel_size=PIXEL)
    return aztecfilt.photometry(result, Table({"x": x, "y": y}), stack=True).meta


@pytest.mark.parametrize("flux", [5, 80])
def test_a_blanked_core_lowers_no_stack(flux):
    image = points(SHAPE, X, Y, np.full(5, flux)) + white(SHAPE, 0)
    rows, columns = np.indices(SHAPE)
    image[np.hypot(columns - X[1], rows - Y[1]) < FWHM] = np.nan
    stack = stacked(image, X, Y)
    assert stack["STACKFLX"] == pytest.approx(flux, abs=3 * stack["STACKERR"])
    assert stack["STACKERR"] < 0.4


@pytest.mark.parametrize("apart", [0.01, 0.12])
def test_a_list_that_has_each_galaxy_twice_gives_its_flux(apart):
    image = points(SHAPE, X, Y, np.full(5, 20)) + white(SHAPE, 1)
    stack = stacked(image, np.r_[X, X + apart * FWHM], np.r_[Y, Y])
    assert stack["NSTACK"] == 5 and stack["STACKFLX"] == pytest.approx(20, abs=0.7)


def test_chance_pairs_of_a_dense_list_and_pairs_across_groups_are_kept():
    beam = BeamShape(np.eye(2) * (FWHM / FWHM_PER_SIGMA) ** 2)
    x, y = np.random.default_rng(0).uniform(0, 100, (2, 10_000))
    assert not repeated_rows(Sources.at(x, y), np.zeros(len(x), int), beam).any()
    twice = Sources.at(np.r_[X, X + 0.1], np.r_[Y, Y])
    assert not repeated_rows(twice, np.repeat([0, 1], 5), beam).any()
