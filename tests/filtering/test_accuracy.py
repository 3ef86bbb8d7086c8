"""The `filter` command, with its defaults, against exact values on full-sized maps."""

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import gaussian_filter

from aztecfilt.filtering import denominator
from tests.library.tools import mock, periodic_filter
from tests.support import command, plane, write_psd

CASES = {
    "gaussian-smooth": {"beam": "gaussian", "spectrum": "red"},
    "ring-smooth": {},
    "ring-rough": {"coverage": "rough"},
    "ring-coarse-rough": {"coverage": "rough", "fwhm": 9},
}


def power_of(field):
    """Flat at the lowest k, so that its mean, which scales D, is the same on any grid."""
    return lambda k: field.power(np.hypot(k, 0.004))


def filtered(folder, settings, *options):
    flags = [word for key, value in settings.items() for word in (f"--{key}", value)]
    command("simulate", "--realizations", 0, "--seed", 3, *flags, "-o", folder)
    field, k = mock(seed=3, **settings), np.linspace(0, 0.71, 3000)
    write_psd(folder / "psd.fits", k / 3, 1e7 * power_of(field)(k))
    fits.writeto(folder / "psf.fits", field.kernel)
    given = ["--psd", folder / "psd.fits", "--psf", folder / "psf.fits", "--zero-level", 0]
    outcome = command("filter", folder / "field.fits", *given, *options, "-o", folder / "out.fits")
    return field, folder / "out.fits", outcome.err


@pytest.mark.parametrize("case", CASES)
def test_default_accuracy_at_random_pixels(case, tmp_path):
    field, path, _ = filtered(tmp_path, CASES[case])
    smoothed = gaussian_filter(field.coverage, field.settings.fwhm / 3 / 2.355, mode="constant")
    region = np.argwhere((smoothed > 0.05 * smoothed.max()) & (field.coverage > 0))
    pixels = np.random.default_rng(4).choice(region, 300, replace=False)
    score, depth = periodic_filter(
        field.signal, field.weight, field.kernel, power_of(field), pixels
    )
    at = tuple(pixels.T)

    error = np.abs(plane(path, "COVERAGE")[at] / depth - 1)

    assert error.max() < 1e-3
    assert 0 < fits.getval(path, "DERR") < 1e-3
    assert (np.abs(plane(path, "SIGNAL")[at] - score / depth) * np.sqrt(depth)).max() < 0.02


def test_a_tolerance_out_of_reach_is_reported_with_its_true_figure(tmp_path, monkeypatch):
    monkeypatch.setattr(denominator, "_MOST_TERMS", 6)
    field, path, log = filtered(tmp_path, {"coverage": "rough", "size": 200, "fwhm": 15})
    pixels = np.random.default_rng(5).choice(np.argwhere(field.coverage > 0.1), 200)
    _, depth = periodic_filter(field.signal, field.weight, field.kernel, power_of(field), pixels)
    error = np.abs(plane(path, "COVERAGE")[tuple(pixels.T)] / depth - 1).max()
    reported = fits.getval(path, "DERR")
    assert f"warning: D reached an error of {reported:.1e}" in log
    assert 1e-3 < error < 1.5 * reported


def test_a_tight_tolerance_is_met_in_double_precision(tmp_path):
    _, path, log = filtered(tmp_path, {"size": 100, "fwhm": 9}, "--tolerance", 1e-7)
    assert fits.getval(path, "DERR") < 1e-7 and "warning" not in log
    assert plane(path, "SIGNAL").dtype.itemsize == 8


def test_the_matched_method_is_the_textbook_filter(tmp_path):
    settings = {"size": 200, "fwhm": 12, "beam": "gaussian", "spectrum": "red"}
    field, path, _ = filtered(tmp_path, settings, "--method", "matched")
    pixels = np.argwhere(field.coverage > 0.5)[::97]
    even = field.coverage > 0
    score, depth = periodic_filter(field.signal, even, field.kernel, power_of(field), pixels)
    at = tuple(pixels.T)
    difference = plane(path, "SIGNAL")[at] - score / depth
    assert (np.abs(difference) * np.sqrt(plane(path, "COVERAGE")[at])).max() < 0.05
