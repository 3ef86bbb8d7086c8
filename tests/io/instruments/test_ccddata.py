"""Files as astropy's CCDData writes them."""

import numpy as np
import pytest
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.wcs import WCS

from aztecfilt.model.errors import AztecfiltError
from tests.io.reading import opened_with
from tests.io.sky import header

SIGMA = np.linspace(1, 4, 400).reshape(20, 20)
BAD = np.eye(20, dtype=bool)


def written(path, uncertainty=None, mask=BAD, **meta):
    data = CCDData(SIGMA, uncertainty, mask=mask, wcs=WCS(header()), unit="mJy/beam", meta=meta)
    data.write(path)
    return path


@pytest.mark.parametrize(
    ("kind", "power"), [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)]
)
def test_utype_says_what_the_errors_are(kind, power, path):
    field = opened_with(written(path, kind(SIGMA**power), DETECTOR="PSW"))[0].field
    np.testing.assert_allclose(field.weight[:, :], SIGMA**-2)
    np.testing.assert_array_equal(np.isnan(field.signal[:, :]), BAD)
    assert field.beam.major == 18.2


@pytest.mark.parametrize("is_inverted", [False, True])
def test_a_mask_alone_is_used_and_doubted_if_it_hides_most(is_inverted, path, caplog):
    field = opened_with(written(path, mask=BAD ^ is_inverted))[0].field
    np.testing.assert_array_equal(np.isnan(field.signal[:, :]), BAD ^ is_inverted)
    assert ("hides most of the map" in caplog.text) == is_inverted


def test_a_flag_may_not_contradict_utype(path):
    written(path, InverseVariance(SIGMA**-2))
    with pytest.raises(AztecfiltError, match="InverseVariance; pass it with --coverage"):
        opened_with(path, "--sigma", f"{path}[UNCERT]")
