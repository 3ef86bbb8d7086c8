"""A map of the whole sky in Aitoff's projection, whose left and right rims are one meridian."""

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

import aztecfilt

SHAPE = (90, 170)
FWHM = 7.0  # degrees, on pixels of 2
INLAND = SkyCoord(20, -15, unit="deg")
CARDS = {"CTYPE1": "RA---AIT", "CRVAL1": 0.0, "CRPIX1": 85.5, "CDELT1": -2.0}
CARDS |= {"CTYPE2": "DEC--AIT", "CRVAL2": 0.0, "CRPIX2": 45.5, "CDELT2": 2.0}


def test_a_source_on_the_seam_is_listed_once_and_pixels_off_the_sky_are_gaps():
    header = fits.Header(CARDS | {"BUNIT": "mJy/beam", "BMAJ": FWHM})
    rows, columns = np.indices(SHAPE)
    pixels = WCS(header).pixel_to_world(columns, rows)
    on_sky = np.isfinite(pixels.ra.deg)
    on_seam = SkyCoord(180, 4, unit="deg")
    # The corners hold numbers too, so only the projection says that they are no sky.
    image = np.random.default_rng(0).normal(size=SHAPE)
    for source in (INLAND, on_seam):
        image[on_sky] += 40 * 0.5 ** (2 * pixels[on_sky].separation(source).deg / FWHM) ** 2

    # The beam's shape changes all over such a map, which makes an exact D slow.
    hdus = fits.HDUList([fits.PrimaryHDU(image, header)])
    result = aztecfilt.run(hdus, threshold=6, tolerance=0.1)

    assert np.isnan(result.signal[~on_sky]).all()
    assert not result.coverage[~on_sky].any()
    assert np.isfinite(result.signal[on_sky]).mean() > 0.99
    listed = SkyCoord(result.catalog["ra"], result.catalog["dec"])
    assert len(listed) == 2
    assert listed.separation(INLAND).deg.min() < 0.1 * FWHM
    assert listed.separation(on_seam).deg.min() < 0.3 * FWHM
