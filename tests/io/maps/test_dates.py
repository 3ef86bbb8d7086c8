import math

import numpy as np
import pytest
from astropy.io import fits

from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.maps.dates import mjd_of

NOON = 60_370.5  # on 1 March 2024


def mjd_from(tmp_path, cards):
    fits.PrimaryHDU(np.ones((4, 4)), fits.Header(cards)).writeto(tmp_path / "map.fits")
    return mjd_of(Reader().open(tmp_path / "map.fits"))


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"DATE-OBS": "2024-03-01T12:00:00.000"}, NOON),
        ({"DATE-OBS": "2024-03-01 12:00:00Z"}, NOON),
        ({"DATE-OBS": "2024/03/01", "TIME-OBS": "12:00"}, NOON),
        ({"DATE_OBS": "2024-03-01"}, NOON - 0.5),
        ({"UTDATE": 20240301}, NOON - 0.5),
        ({"DATE-OBS": "17/11/98"}, 51_134),
        ({"MJD-OBS": NOON}, NOON),
        ({"JD": NOON + 2_400_000.5}, NOON),
        ({"DATE-OBS": "2024-03-01", "MJD-AVG": NOON}, NOON),
        ({"MJD-OBS": 0.0, "DATE-BEG": "2024-03-01T12:00:00"}, NOON),
    ],
)
def test_the_usual_spellings(tmp_path, cards, expected):
    assert mjd_from(tmp_path, cards) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("cards", [{"DATE": "2024-03-01"}, {"DATE-OBS": "2024-13-45"}, {}])
def test_the_date_of_the_file_and_nonsense_are_no_dates(tmp_path, cards):
    assert math.isnan(mjd_from(tmp_path, cards))
