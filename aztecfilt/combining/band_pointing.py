"""Whether the bands agree on where their sources are."""

import logging
from collections.abc import Sequence

import numpy as np

from aztecfilt.combining.alignment import SIGHTING, compare
from aztecfilt.combining.bands import Band
from aztecfilt.model.images import Rows

log = logging.getLogger(__name__)

_LEAST_SNR, _MOST_SOURCES = 5.0, 150
_COSTLY_OFFSET = 0.12  # of a band's FWHM, which takes 2% from its fluxes
_SURE_SIGMAS = 4


def check_pointing(bands: Sequence[Band], names: Sequence[str], pixel_size: float) -> None:
    """A band that points elsewhere than the sharpest is fitted beside its sources."""
    widths = np.array([band.beam.fwhm for band in bands])
    found = compare([_sightings(band, widths.mean()) for band in bands])
    sharpest = int(widths.argmin())
    apart = np.hypot(*(found.offset - found.offset[sharpest]).T)
    sure = apart > _SURE_SIGMAS * np.hypot(found.offset_error, found.offset_error[sharpest])
    for index in np.flatnonzero(sure & (apart * widths.mean() > _COSTLY_OFFSET * widths)).tolist():
        log.warning(
            "the sources of band %s lie %.2g arcsec from those of band %s, so the joint fluxes are "
            "too low; correct the pointing in its header, or use the bands' own catalogs",
            names[index],
            apart[index] * widths.mean() * pixel_size,
            names[sharpest],
        )


def _sightings(band: Band, fwhm: float) -> Rows:
    catalog = band.catalog
    snr = catalog.amplitude / catalog.amplitude_error
    rows = np.ones(min(int(np.sum(snr > _LEAST_SNR)), _MOST_SOURCES), SIGHTING)
    if count := len(rows):
        rows["place"] = np.transpose(band.to_joint(catalog.x[:count], catalog.y[:count])) / fwhm
        # That of a source in the common beam whose position is as well known.
        rows["snr"] = snr[:count] * fwhm / band.beam.fwhm
    return rows
