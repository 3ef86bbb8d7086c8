"""Which bands a file holds."""

import pytest

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.instruments.detection import bands_in
from tests.io.instruments.test_layouts import single, toltec
from tests.io.reading import opened_with
from tests.io.sky import SIGNAL, image, write


def nika2_with(path, *bands):
    planes = (image(SIGNAL, f"Brightness_{band}", UNIT="Jy/beam") for band in bands)
    return write(path, *planes, FWHM_260=12.0, FWHM_150=18.0)


@pytest.mark.parametrize(
    ("held", "bands"),
    [
        (("1mm", "2mm", "1", "2", "3"), ("1mm", "2mm")),
        (("1mm", "1", "2", "3"), ("1mm", "2")),
        (("2mm",), ()),
    ],
)
def test_single_arrays_are_no_bands_beside_their_sum(held, bands, path):
    assert bands_in(Reader().open(nika2_with(path, *held))) == bands


def test_one_band_with_its_arrays_needs_no_flag(path):
    assert bands_in(Reader().open(nika2_with(path, "1", "3", "1mm"))) == ()
    assert opened_with(path)[0].roles.signal.name == "Brightness_1mm"


@pytest.mark.parametrize("make", [single, toltec])
def test_other_layouts_hold_one_band(make, tmp_path):
    assert bands_in(Reader().open(make(tmp_path))) == ()
