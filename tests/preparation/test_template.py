import logging

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from aztecfilt.model.geometry import PixelGrid, centred, offsets
from aztecfilt.model.records import BeamImage, Field, GaussianBeam
from aztecfilt.preparation.template import make_psf
from tests.library.tools import gaussian, mock

GRID = PixelGrid.square(3)


def psf_of(image=None, grid=GRID, flux=1.0, symmetrize=True, beam=None):
    stamp = None if image is None else BeamImage(image, grid, "stamp", flux)
    field = Field("map", np.zeros((300, 300)), None, GRID, beam=beam, beam_image=stamp)
    return make_psf(field, symmetrize)


@given(st.floats(-3, 3), st.floats(-3, 3), st.sampled_from([60, 61]), st.sampled_from([9, 18]))
def test_a_ringed_kernel_is_centred_and_keeps_its_amplitude(dx, dy, size, fwhm):
    field = mock(fwhm=fwhm)
    rows, columns = np.indices((size, size + 4))
    psf = psf_of(5 * field.profile(columns - 31 - dx, rows - 30 - dy), flux=5)
    np.testing.assert_allclose(centred(psf.image, 12), field.profile(*offsets(12)), atol=0.004)
    assert abs(psf.symmetrization_error) < 1e-3


@pytest.mark.parametrize("arcsec", [1.0, 2.2, 4.0])
def test_a_beam_on_any_grid_gives_the_same_template(arcsec):
    size = round(400 / arcsec)
    star = 0.3 + 37 * gaussian((size, size), size / 2 + 0.3, size / 2 - 1.4, 15 / arcsec)
    psf = psf_of(star, PixelGrid.square(arcsec), flux=None)
    np.testing.assert_allclose(centred(psf.image, 10), gaussian((21, 21), 10, 10, 5), atol=0.002)
    assert psf.solid_angle == pytest.approx(1.1331 * 15**2, rel=0.005)


def test_missing_pixels_of_a_kernel_are_mended_even_at_its_peak():
    image = 0.93 * gaussian((41, 41), 20, 20, 4)
    holed = image.copy()
    holed[20, 20] = holed[17, 22] = holed[:3] = np.nan
    np.testing.assert_allclose(centred(psf_of(holed).image, 8), centred(image, 8), atol=0.005)


def test_symmetrizing_reports_its_error_and_can_be_turned_off(caplog):
    dx, dy = offsets(20)
    oval = np.exp(-0.5 * (dx**2 / 9 + dy**2 / 4))
    with caplog.at_level(logging.WARNING):
        rounded = psf_of(oval)
    assert "far from round" in caplog.text
    np.testing.assert_allclose(rounded.image, rounded.image.T, atol=1e-9)
    fitted = (centred(rounded.image, 20) * oval).sum() / (rounded.image**2).sum()
    assert rounded.symmetrization_error == pytest.approx(fitted - 1, abs=1e-6)
    np.testing.assert_allclose(
        centred(psf_of(oval, symmetrize=False).image, 8), centred(oval, 8), atol=1e-6
    )


def test_the_position_angle_runs_from_north_through_east():
    image = centred(psf_of(beam=GaussianBeam(30, 12, angle=45)).image, 3)
    north_east, north_west = image[6, 0], image[6, 6]
    assert north_east == pytest.approx(0.5 ** (4 * 162 / 30**2))
    assert north_west == pytest.approx(0.5 ** (4 * 162 / 12**2))
