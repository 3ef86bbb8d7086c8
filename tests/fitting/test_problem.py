"""The solver and its covariance, against dense least squares."""

import numpy as np
import pytest

from aztecfilt.fitting.estimates import fit_estimates
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.parameters import FIXED, Free
from aztecfilt.fitting.problem import Problem
from aztecfilt.fitting.sources import EXTENT, FLUX, GAUSSIAN, POSITION, Sources
from tests.fitting.dense import TinyMap, dense_fit

BLEND = [[30, 25.3, 27.6, 0, 0, 0], [18, 28.9, 29.1, 0, 0, 0], [-12, 24.0, 33.2, 0, 0, 0]]
CASES = {
    "blend": BLEND,
    "Gaussian beside a point": [[120, 26.4, 27.2, 7, 2, 3], [20, 32.5, 30.0, 0, 0, 0]],
    "point at the edge": [[40, 10.6, 27.3, 0, 0, 0]],
    "Gaussian over the edge": [[150, 13.2, 28.3, 8, -1, 5]],
}


@pytest.fixture(scope="module")
def tiny():
    return TinyMap()


def disturbed(truth):
    """A start that is a fifth off in flux and extent, and most of a pixel in position."""
    return np.array(truth, float) * [0.8, 1, 1, 1.2, 0.8, 0.8] + [0, 0.6, -0.4, 0, 0, 0]


def assert_matches_dense(maps, truths, starts, free, seed=1):
    data = [
        each.observe(truth, seed + n)
        for n, (each, truth) in enumerate(zip(maps, truths, strict=True))
    ]
    fits = [
        Fit.of(each.scene(own), Sources(start))
        for each, own, start in zip(maps, data, starts, strict=True)
    ]
    numbers = [each.numbers for each in free]
    best, change, covariance, chi2 = dense_fit(maps, data, starts, numbers)
    used, errors = np.setdiff1d(np.concatenate(numbers), FIXED), np.sqrt(covariance.diagonal())

    solution = Problem(fits, free).solve()
    everyone = [np.ones(len(start), bool) for start in starts]
    found = Problem(solution.fits, free).covariance(everyone).of(used)

    assert solution.converged
    assert np.abs((solution.change[used] - change) / errors).max() < 0.1
    for fit, values, own in zip(solution.fits, best, numbers, strict=True):
        np.testing.assert_array_equal(fit.sources.values[own == FIXED], values[own == FIXED])
    np.testing.assert_allclose(
        *(each / np.outer(errors, errors) for each in (found, covariance)), atol=0.06
    )
    empty = sum(np.sum((each.whitening @ own) ** 2) for each, own in zip(maps, data, strict=True))
    assert sum(map(chi2_removed, solution.fits)) == pytest.approx(empty - chi2, rel=1e-3)


def chi2_removed(fit):
    overlaps = fit.sources.gradients(fit.scene.numerator + fit.residual, 1)[:, 0]
    return fit.sources.amplitude * overlaps @ fit.scene.noise_at(fit.sources) ** -2


@pytest.mark.parametrize("case", CASES)
def test_every_value_free(case, tiny):
    start = disturbed(CASES[case])
    assert_matches_dense([tiny], [CASES[case]], [start], [Free.all_of(Sources(start))])


def test_the_wings_of_a_blanked_core():
    truth = [[600, 27.3, 28.4, 0, 0, 0]]
    start = disturbed(truth)
    assert_matches_dense(
        [TinyMap(blank=(27.3, 28.4, 3))], [truth], [start], [Free.all_of(Sources(start))]
    )


@pytest.mark.parametrize("numbers", [[0, 1, 2], [0, 0, 1], [0, FIXED, 1]])
def test_fluxes_alone_free_tied_or_fixed(numbers, tiny):
    free = Free.first(np.full(3, FLUX))
    free.numbers[:, 0] = numbers
    assert_matches_dense([tiny], [BLEND], [np.array(BLEND) * [0.5, 1, 1, 1, 1, 1]], [free])


def test_one_extent_tied_across_the_sources(tiny):
    truth = [[60, 21.3, 22.6, 1.5, 0.4, 0.8], [45, 33.9, 32.1, 1.5, 0.4, 0.8]]
    free = Free.first(np.full(2, GAUSSIAN))
    free.numbers[1, EXTENT] = free.numbers[0, EXTENT]
    assert_matches_dense([tiny], [truth], [disturbed(truth)], [free])


def test_two_bands_with_their_positions_tied(tiny):
    truths = [BLEND[:2], [[40, *BLEND[0][1:3], 3, 1, 4], [25, *BLEND[1][1:]]]]
    starts = [disturbed(each) for each in truths]
    sharp, wide = (Free.all_of(Sources(each)) for each in starts)
    wide.numbers[wide.numbers != FIXED] += sharp.numbers.size
    wide.numbers[:, POSITION] = sharp.numbers[:, POSITION]
    assert_matches_dense([tiny, TinyMap(fwhm=6)], truths, starts, [sharp, wide])


def test_each_sources_covariance_is_its_block_of_the_whole(tiny):
    fit = Fit.of(tiny.scene(tiny.observe(BLEND, 0)), Sources(np.array(BLEND, float)))
    free = Free.all_of(fit.sources)
    covariance = Problem([fit], [free]).covariance()
    for numbers, block in zip(free.numbers, covariance.of_each(free.numbers), strict=True):
        whole = covariance.of(numbers)
        assert whole[0, 0] > 0
        np.testing.assert_allclose(block, whole, atol=0.01 * np.abs(whole).max())


def test_estimates_in_place_of_maps_give_the_weighted_fit():
    random, numbers = (
        np.random.default_rng(0),
        np.array([[0, 2], [0, 3], [1, 2], [1, FIXED], [0, 2]]),
    )
    values, errors = random.normal(size=(5, 1)), random.uniform(0.5, 2, (5, 1))
    design = (numbers[:, :, None] == np.arange(4)).sum(axis=1) / errors
    found, covariance = fit_estimates(values, errors, Free(numbers, np.ones((1, 2))))
    np.testing.assert_allclose(found, np.linalg.lstsq(design, values / errors)[0][:, 0], rtol=1e-5)
    np.testing.assert_allclose(covariance.of(np.arange(4)), np.linalg.inv(design.T @ design), 1e-5)
