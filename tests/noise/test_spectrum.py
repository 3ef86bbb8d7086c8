import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.records import BeamImage, Field
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.reduction import Reduction
from tests.library.tools import mock


class Maps(list):
    def describe(self, index):
        return f"map {index}"

    def planes(self, box):
        return (image[box.slices] for image in self)


def measured(field, workspace, signal=None, weight=None, noise=None, **settings):
    grid = PixelGrid.square(3)
    noise = Maps(noise or map(field.noise, range(len(field))))
    signal = field.signal if signal is None else signal
    weight = field.weight if weight is None else weight
    kernel = BeamImage(field.kernel, grid, "kernel", 1.0)
    return Reduction(
        Field("mock", signal, weight, grid, noise, None, kernel), Settings(**settings), workspace
    ).filter.noise


def departure(psd, field, lowest=0.025):
    """The largest ratio to the true shape, less one, at scales that fit the region five times."""
    k = 3 * psd.k
    ratio = (psd.terms[0].measured / field.power(k))[(k > lowest) & (k < 0.5)]
    return np.exp(np.abs(np.log(ratio / np.median(ratio))).max()) - 1


@pytest.mark.parametrize("coverage", ["smooth", "rough"])
@pytest.mark.parametrize("spectrum", ["paper", "red"])
def test_realizations_give_the_whitened_spectrum(coverage, spectrum, workspace):
    field = mock(coverage=coverage, spectrum=spectrum, realizations=30, fwhm=18)
    assert departure(measured(field, workspace), field) < 0.15


def test_a_steep_spectrum_does_not_leak_through_the_edge_or_dead_pixels(workspace):
    field = mock(spectrum="red", knee=2.5, fwhm=15, coverage="uniform", size=256, realizations=20)
    alive = np.random.default_rng(0).random((256, 256)) > 0.0005
    assert field.power(np.array(0.015)) > 1e4
    assert departure(measured(field, workspace, weight=field.weight * alive), field) < 0.2


def test_the_map_gives_its_own_spectrum_despite_bright_sources(workspace):
    field = mock(fwhm=15, realizations=0, sources=40, min_flux=20, max_flux=2000)
    psd = measured(field, workspace)
    assert psd.origin == "map"
    assert departure(psd, field, lowest=0.03) < 0.3


def test_the_plateau_flattens_only_below_the_peak(workspace):
    field = mock(size=300, fwhm=15, realizations=10)
    plain, flat = measured(field, workspace), measured(field, workspace, plateau=True)
    peak = plain.terms[0].spectrum.argmax()
    assert plain.terms[0].spectrum[0] < 0.5 * plain.terms[0].spectrum[peak]
    assert np.ptp(flat.terms[0].spectrum[: peak + 1]) == 0
    np.testing.assert_allclose(
        flat.terms[0].spectrum[peak:] / flat.terms[0].spectrum[-1],
        plain.terms[0].spectrum[peak:] / plain.terms[0].spectrum[-1],
    )


def test_only_a_smoothed_map_is_floored(workspace):
    field = mock(
        size=256, fwhm=18, beam="gaussian", spectrum="red", coverage="uniform", realizations=4
    )
    plain = measured(field, workspace)
    smoothed = measured(
        field, workspace, noise=[gaussian_filter(field.noise(n), 1.5) for n in range(4)]
    )
    np.testing.assert_array_equal(plain.terms[0].spectrum, plain.terms[0].measured)
    # A Gaussian's transform falls to a tenth at 0.804 cycles per FWHM.
    assert smoothed.terms[0].spectrum.min() == pytest.approx(
        np.interp(0.804 / 18, smoothed.k, smoothed.terms[0].spectrum), rel=0.1
    )
    assert smoothed.terms[0].measured.min() < 1e-3 * smoothed.terms[0].spectrum.min()
