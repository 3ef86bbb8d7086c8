"""Flag 4096 marks an entry whose fit ran out of cycles, and no other."""

import numpy as np

import aztecfilt
from aztecfilt.fitting import levenberg_marquardt, problem
from aztecfilt.reduction import loop
from tests.library.tools import gaussian

NOT_CONVERGED = 4096
SHAPE = (100, 100)


def flags_of_two_sources():
    """A bright Gaussian, whose shape takes many steps to fit, and a faint point far from it."""
    image = np.random.default_rng(0).normal(size=SHAPE)
    image += 1000 * gaussian(SHAPE, 40.2, 50.3, 9)
    image += 8 * gaussian(SHAPE, 75.4, 20.6, 4)
    catalog = aztecfilt.find_sources(image, fwhm=4, pixel_size=1, threshold=5).catalog
    return catalog["flags"]


def test_an_ordinary_map_has_no_unconverged_entry():
    assert list(flags_of_two_sources() & NOT_CONVERGED) == [0, 0]


def test_a_fit_that_is_cut_short_is_flagged_and_a_finished_one_is_not(monkeypatch):
    monkeypatch.setattr(loop, "_MOST_ROUNDS", 1)
    monkeypatch.setattr(problem, "_MOST_CYCLES", 1)
    monkeypatch.setattr(levenberg_marquardt, "_MOST_STEPS", 1)
    assert list(flags_of_two_sources() & NOT_CONVERGED) == [NOT_CONVERGED, 0]
