"""Small runs of what `make validate` measures. Limits allow for the smaller samples."""

import logging

import numpy as np
import pytest

from tests.library import catalogs
from tests.library.tools import analyse, mock


@pytest.mark.slow
@pytest.mark.long
def test_pulls_have_unit_width_in_the_centre_and_at_the_rim():
    figures = catalogs.mock_pulls(fields=6)
    for name in ("centre_flux", "centre_position", "rim_flux", "rim_position"):
        assert figures[f"{name}_width"] == pytest.approx(1, abs=0.1), name
        assert abs(figures[f"{name}_mean"]) < 0.2, name


@pytest.mark.parametrize(("realizations", "fields"), [(0, 2), (6, 12)])
def test_snr_beside_holes_has_unit_width(realizations, fields):
    figures = catalogs.near_gaps(fields, realizations, size=200)
    assert figures["error_over_centre"] > 1.5
    assert figures["width"] == pytest.approx(1, abs=0.1) and figures["kept"] > 0.9


@pytest.mark.slow
@pytest.mark.long
def test_false_probabilities_add_up_to_the_false_entries():
    figures = catalogs.false_entries(15, fwhm=9, sources=40, min_flux=4)
    assert figures["false"] > 50
    assert figures["sum_of_false_prob"] == pytest.approx(figures["false"], rel=0.2)


@pytest.mark.slow
@pytest.mark.long
def test_confusion_lowers_the_scatter_and_is_in_the_errors():
    figures = catalogs.confusion(fields=4)
    assert figures["scatter_with"] < 0.85 * figures["scatter_without"]
    assert figures["pull_width_with"] == pytest.approx(1, abs=0.15)
    assert figures["pull_width_measured"] == pytest.approx(1, abs=0.15)
    assert figures["scatter_measured"] < 1.05 * figures["scatter_with"]


def test_confusion_is_not_counted_twice_in_a_maps_own_psd():
    field = mock(size=128, fwhm=10, realizations=0, sources=5)
    np.testing.assert_array_equal(analyse(field, confusion=3).coverage, analyse(field).coverage)


@pytest.mark.parametrize("realizations", [0, 10])
def test_wrong_weights_are_noticed_and_mended(realizations, caplog):
    field = mock(size=300, fwhm=10, sources=0, realizations=realizations, coverage="uniform")
    loudness = np.linspace(0.5, 1.5, 300)[:, None]
    noise = [loudness * field.noise(index) for index in range(realizations)] or None
    with caplog.at_level(logging.DEBUG):
        snr = analyse(field, loudness * field.signal, noise=noise).snr
    assert "errors were rescaled" in caplog.text and "WARNING" not in caplog.text
    assert [part.std() for part in np.split(snr, 3)] == pytest.approx([1, 1, 1], abs=0.06)


def test_realizations_of_the_wrong_scale_are_noticed(caplog):
    field = mock(size=160, fwhm=10, sources=5, realizations=0)
    with caplog.at_level(logging.WARNING):
        analyse(field, noise=[2 * field.noise(index) for index in range(3)])
    assert "errors are too large" in caplog.text
