"""Lists that lack a source, fill the map, or name a resolved one. The skies are drawn here."""

import numpy as np
import pytest

from aztecfilt.model.settings import Settings
from aztecfilt.survey.photometry import Photometry
from tests.library.survey import calibrated_mock
from tests.library.tools import gaussian, lattice, mock

SHAPE, FWHM = (160, 160), 4


def measured(sky, x, y, workspace):
    field = mock(
        size=SHAPE[0],
        fwhm=3 * FWHM,
        beam="gaussian",
        spectrum="white",
        coverage="uniform",
        sources=0,
        realizations=4,
    )
    calibrated = calibrated_mock(field, field.signal + sky, workspace)
    return Photometry(calibrated, np.array(x), np.array(y), Settings(), workspace).fluxes()


@pytest.mark.parametrize("width", [FWHM, 2 * FWHM])
def test_a_bright_source_that_the_list_lacks_gives_it_no_flux(width, workspace):
    sky = 10 * gaussian(SHAPE, 70.3, 80.6, FWHM) + 300 * gaussian(
        SHAPE, 70.3 + 1.25 * width, 81, width
    )
    (found,) = measured(sky, [70.3], [80.6], workspace)
    assert found["flux"] == pytest.approx(10, abs=3 * found["error"]) and found["error"] < 1
    assert found["flags"] & 4


def test_a_list_that_fills_the_map_loses_nothing_to_the_zero_level(workspace):
    x, y = lattice(SHAPE[0], 1.6 * FWHM, 0, margin=6)
    flux = np.random.default_rng(0).exponential(3, len(x))
    sky = sum(each * gaussian(SHAPE, *at, FWHM) for each, *at in zip(flux, x, y, strict=True))
    found = measured(sky + 50, x, y, workspace)
    assert found["flux"].mean() / flux.mean() == pytest.approx(1, abs=0.04)
    # The errors count the faint sources as confusion too, so they are on the safe side.
    assert np.std((found["flux"] - flux) / found["error"]) < 1.1


def test_a_listed_source_that_is_resolved_is_flagged(workspace):
    sky = 40 * gaussian(SHAPE, 50, 80, 1.6 * FWHM) + 40 * gaussian(SHAPE, 110, 80, FWHM)
    assert list(measured(sky, [50.0, 110], [80.0, 80], workspace)["flags"]) == [136, 0]
