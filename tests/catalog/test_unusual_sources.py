"""Sources that are negative, or whose cores are missing."""

import numpy as np
import pytest

from aztecfilt.catalog.catalog import make_catalog
from aztecfilt.model.settings import Settings
from aztecfilt.survey.photometry import Photometry
from tests.library.survey import calibrated_mock
from tests.library.tools import analyse, gaussian, mock

X, Y = np.array([[60.2, 140.5, 100.0, 50.0, 150.3], [70.4, 60.0, 140.7, 130.0, 120.0]])


@pytest.mark.parametrize("realizations", [0, 4])
@pytest.mark.parametrize("beam", ["ring", "gaussian"])
def test_negative_sources_neither_add_noise_nor_make_entries(beam, realizations):
    field = mock(
        size=200, fwhm=12, beam=beam, coverage="uniform", sources=0, realizations=realizations
    )
    plain, mixed = (
        analyse(
            field, field.signal + field.sky(X, Y, np.array([*depths, 15, 15])), threshold=5
        ).catalog
        for depths in ([0, 0, 0], [-2000, -300, -40])
    )
    assert len(mixed) == len(plain) == 2
    np.testing.assert_allclose(mixed["snr"], plain["snr"], rtol=0.05)


def test_a_wide_decrement_makes_no_positive_entry():
    field = mock(size=200, fwhm=12, beam="gaussian", spectrum="red", sources=0, realizations=0)
    signal = field.signal - 60 * gaussian((200, 200), 100, 100, 9)
    assert len(analyse(field, signal, threshold=5).catalog) == 0


def test_negative_equals_a_run_on_the_negated_map():
    field = mock(size=200, fwhm=12, sources=30, min_flux=4, realizations=0)
    signal = field.signal + field.sky(X, Y, np.array([-90.0, -30, -12, 400, -6]))
    flagged, negated = (
        analyse(field, signal, negative=True).catalog,
        analyse(field, -signal).catalog,
    )
    assert len(flagged) == len(negated) >= 3
    for name in ("x", "flux", "flux_err", "flags", "false_prob"):
        np.testing.assert_allclose(flagged[name], negated[name], rtol=2e-3, atol=1e-12)


@pytest.mark.parametrize(("spectrum", "level"), [("white", 0.5), ("white", 0.03), ("red", 0.15)])
def test_the_wings_of_a_blanked_core_give_its_flux_and_error(spectrum, level, workspace):
    pulls = []
    for seed in range(4):
        field = mock(
            size=200,
            fwhm=12,
            beam="gaussian",
            spectrum=spectrum,
            coverage="uniform",
            sources=0,
            realizations=3,
            seed=seed,
        )
        sky = field.sky(X + seed / 5, Y, np.full(5, 3000.0))
        signal = np.where(sky > level * 3000, np.nan, field.signal + sky)
        calibrated = calibrated_mock(field, signal, workspace)
        catalog = make_catalog(calibrated, Settings(threshold=5), workspace)
        assert len(catalog.x) == 5 and (catalog.flags == 2).all()
        forced = Photometry(calibrated, X + seed / 5, Y, Settings(), workspace).fluxes()
        both = (catalog.amplitude, catalog.amplitude_error), (forced["flux"], forced["error"])
        pulls.append([(flux - 3000) / error for flux, error in both])
    assert np.sqrt(np.mean(np.square(pulls), axis=(0, 2))) == pytest.approx([1, 1], abs=0.4)


def test_entries_on_a_stripe_are_flagged_and_a_point_beside_it_is_not():
    field = mock(
        size=200,
        fwhm=12,
        beam="gaussian",
        spectrum="white",
        coverage="uniform",
        sources=0,
        realizations=3,
    )
    along = np.arange(60.0, 140, 5)
    stripe = field.sky(along, 0.4 * along + 40, np.random.default_rng(0).uniform(2, 5, len(along)))
    signal = field.signal + stripe + field.sky(X[3:4], Y[3:4], np.array([6.0]))
    catalog = analyse(field, signal, threshold=5).catalog
    on_stripe = np.abs(catalog["y"] - 0.4 * catalog["x"] - 40) < 4
    inner = on_stripe & (np.abs(catalog["x"] - 97) < 25)
    assert inner.any() and (catalog["flags"][inner] & 256).all()
    assert list(catalog["flags"][~on_stripe]) == [0]
