"""When a map was observed, from the many ways in which headers say so."""

import math
import re
import warnings

from astropy.time import Time

from aztecfilt.io.fitsfiles.reader import FitsFile

# The middle of the observation is best, and its start the most usual. DATE is the file's own.
_KEYWORDS = (
    *("MJD-AVG", "MJD-MID", "DATE-AVG", "MJD-OBS", "MJD_OBS", "MJDOBS", "DATE-OBS", "DATE_OBS"),
    *("DATEOBS", "MJD-BEG", "DATE-BEG", "MJD", "JD", "JD-OBS", "OBS-DATE", "OBSDATE", "UTDATE"),
    *("MJD-END", "DATE-END"),
)
_TIMES_OF_DAY = ("TIME-OBS", "TIME_OBS", "UTC-OBS", "UTSTART", "UT", "UTC")
_JD_OF_MJD_ZERO = 2_400_000.5
_EARLIEST_MJD = 15_000  # in 1899
_LATEST_MJD = 90_000  # in 2105
_YEAR_FIRST = re.compile(
    r"(\d{4})[-/.]?(\d\d)[-/.]?(\d\d)(?:[T _]+(\d[\d:.]*))?\s*(Z|UTC?|\+00:?00)?"
)
# The FITS standard's form until 1998, which always means the twentieth century.
_OLD_FORM = re.compile(r"(\d\d)/(\d\d)/(\d\d)")


def mjd_of(file: FitsFile) -> float:
    """NaN if no header has a date that can be read."""
    times = (file.text(keyword) for keyword in _TIMES_OF_DAY)
    time_of_day = next((text for text in times if re.fullmatch(r"\d\d?:\d\d[\d:.]*", text)), "")
    days = (_as_mjd(file.text(keyword).strip(), time_of_day) for keyword in _KEYWORDS)
    return next((day for day in days if math.isfinite(day)), math.nan)


def _as_mjd(text: str, time_of_day: str) -> float:
    if old := _OLD_FORM.fullmatch(text):
        text = f"19{old[3]}-{old[2]}-{old[1]}"
    try:
        if date := _YEAR_FIRST.fullmatch(text):
            moment = f"{date[1]}-{date[2]}-{date[3]} {date[4] or time_of_day}".strip()
            # A date beyond the table of leap seconds is good enough, and needs no warning.
            with warnings.catch_warnings(action="ignore"):
                return float(Time(moment, format="iso").mjd)
        number = float(text)
    except ValueError:
        return math.nan
    days = (number, number - _JD_OF_MJD_ZERO)
    return next((day for day in days if _EARLIEST_MJD < day < _LATEST_MJD), math.nan)
