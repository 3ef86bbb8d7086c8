"""The gains and the chance of a change, against simulations that use no map."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from aztecfilt.epochs.chance import Chance, departures
from aztecfilt.epochs.gains import fit_gains


def gains_from(steady, true, seed, changed=None):
    flux = np.outer(true, steady) + np.random.default_rng(seed).normal(
        size=(len(true), len(steady))
    )
    if changed is not None:
        flux += changed
    mean = np.broadcast_to(flux.mean(axis=0), flux.shape)
    return fit_gains(flux, np.ones(flux.shape), mean, is_trusted=False)


def test_gains_scatter_as_their_errors_say():
    pulls = []
    for seed in range(20):
        true = np.random.default_rng([seed, 1]).normal(1, 0.05, 8)
        found = gains_from(np.geomspace(5, 30, 30), true, seed)
        pulls += [*(found.gain - true / true.mean()) / found.error]
    assert 0.7 < np.std(pulls) < 1.15


def test_the_brightest_source_does_not_drag_the_gain():
    changed = np.zeros((5, 21))
    changed[2, 0] = 100
    found = gains_from([1000, *[20] * 20], np.ones(5), 0, changed)
    assert np.abs(found.gain - 1).max() < 0.035


def test_a_lone_source_never_sets_its_own_gain():
    found = gains_from([500], [1, 1.2, 1, 0.9], 0)
    assert found.gain == pytest.approx(1, abs=0.002)
    assert found.error == pytest.approx(0.1, rel=0.1)


@given(st.integers(0, 100), st.integers(2, 9))
def test_a_pull_is_the_departure_from_the_mean_of_the_others(seed, count):
    random = np.random.default_rng(seed)
    flux = random.normal(size=(count, 1))
    variance = random.uniform(0.1, 3, (count, 1))
    others = np.average(flux[1:], weights=1 / variance[1:])
    expected = (flux[0] - others) / np.sqrt(variance[0] + 1 / np.sum(1 / variance[1:]))
    assert departures(flux, variance)[1][0] == pytest.approx(expected)


@pytest.mark.parametrize("count", [2, 6])
def test_the_chance_allows_for_the_places_that_are_searched(count):
    """Smoothed noise passes a chance of 20% in at most so many fields, and not in far fewer."""
    side = 48
    sigma = 2.0
    fields = 300
    white = np.random.default_rng(count).normal(size=(fields, count, side, side))
    smooth = ndimage.gaussian_filter(white, (0, 0, sigma, sigma), mode="wrap")
    smooth /= smooth.std()
    chance = Chance(side**2 / (2 * sigma**2) / np.pi)
    flux = smooth.reshape(fields, count, -1)
    least = [chance.of_curves(each, np.ones(each.shape)).min() for each in flux]
    assert 0.06 < np.mean(np.array(least) < 0.2) < 0.24
