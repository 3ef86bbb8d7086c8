"""The prior and the posterior, against sums on a grid and dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from aztecfilt.fitting.blocks import Blocks
from aztecfilt.model.settings import Settings
from aztecfilt.survey.flux_prior import FluxPrior, Marginals, classes_of, learnt_marginals
from aztecfilt.survey.photometry import Photometry
from tests.library.survey import calibrated_mock
from tests.library.tools import gaussian, mock


def prior_density(prior, flux):
    return sum(prior.parts(np.log(flux)[None], np.zeros(1, int)))[0] / flux


@pytest.mark.parametrize("measured", [-4.0, 0.0, 2.0, 30.0])
def test_a_marginal_has_the_quantiles_of_a_fine_sum(measured):
    one = np.zeros(1, int)
    prior, flux = FluxPrior.first_guess(1.0, one.repeat(200)), np.geomspace(1e-4, 50, 200_000)
    total = np.cumsum(prior_density(prior, flux) * flux * np.exp(-0.5 * (flux - measured) ** 2))
    found = Marginals(np.array([measured]), np.ones(1), one, prior)
    for share in (0.16, 0.5, 0.84):
        expected = np.interp(share, total / total[-1], flux)
        assert found.quantile(share)[0] == pytest.approx(expected, abs=0.02)


def test_the_prior_is_learnt_from_fluxes_that_are_mostly_under_the_noise():
    random = np.random.default_rng(0)
    measured = random.lognormal(-0.3, 1.0, 4000) + random.normal(size=4000)
    prior = learnt_marginals(measured, np.ones(4000), np.zeros(4000, int), 1.0).prior
    assert (prior.centre[0], prior.width[0]) == pytest.approx((-0.3, 1.0), abs=0.08)


def test_classes_follow_the_rank_of_a_hint_at_any_scale():
    hint = np.random.default_rng(0).lognormal(size=400)
    assert (classes_of(hint) == classes_of(np.log(hint) - 50)).all()
    assert (np.bincount(classes_of(hint)) == 50).all()


def test_blocks_give_the_diagonal_of_a_dense_inverse():
    random = np.random.default_rng(0)
    places, added = random.uniform(0, 25, (600, 2)), random.uniform(0.05, 2, 600)
    matrix = 0.25 ** ((places[:, None] - places) ** 2).sum(axis=2)
    found = Blocks(sparse.csc_array(matrix), places).inverse(added).diagonal()
    np.testing.assert_allclose(found, np.linalg.inv(matrix + np.diag(added)).diagonal(), rtol=0.01)


def test_a_blended_pair_has_the_posterior_of_a_sum_over_both_fluxes(workspace):
    field = mock(
        size=80, fwhm=12, beam="gaussian", spectrum="white", coverage="uniform", sources=0,
        realizations=30,
    )  # fmt: skip
    x, y = np.array([[39.2, 40.6], [40.0, 40.5]])
    shapes = np.array([gaussian((80, 80), *at, 4).ravel() for at in zip(x, y, strict=True)])
    signal = field.signal + (np.array([4.0, 0.5]) @ shapes).reshape(80, 80)
    calibrated = calibrated_mock(field, signal, workspace)
    found = Photometry(calibrated, x, y, Settings(), workspace).fluxes()

    normal = shapes @ shapes.T / field.settings.rms**2
    flux = np.geomspace(1e-3, 12, 600)
    offset = np.array(np.meshgrid(flux, flux, indexing="ij")).T.swapaxes(0, 1) - found["flux"]
    prior = FluxPrior.first_guess(normal[0, 0] ** -0.5, np.zeros(2, int))
    own = prior_density(prior, flux) * flux
    joint = np.exp(-0.5 * ((offset @ normal) * offset).sum(axis=2)) * np.outer(own, own)
    for source, total in zip(found, (joint.sum(1).cumsum(), joint.sum(0).cumsum()), strict=True):
        expected = np.interp([0.16, 0.5, 0.84], total / total[-1], flux)
        assert list(source[["low", "median", "high"]].item()) == pytest.approx(expected, abs=0.3)
