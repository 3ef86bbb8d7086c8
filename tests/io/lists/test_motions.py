"""Proper motions carry a list's positions to the map's date."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Column, MaskedColumn, Table
from astropy.time import Time

import aztecfilt
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.positions import read_positions
from tests.io.lists.test_positions import SKY
from tests.io.sky import FLUXES, SOURCES, header, noise, sky_through, standard

DATE = "2025-01-01T00:00:00"
PIXEL = 3.6  # arcsec
RATE = u.mas / u.yr


def shift(given, date=DATE):
    """Of the first row, in arcsec east and north."""
    motions = read_positions(Reader(), given, SKY, None).motions
    return motions.shifts(SKY.coordinates, date, 8.0)[:, 0] * [-PIXEL, PIXEL]


@pytest.mark.parametrize(
    ("head", "row", "years"),
    [
        ("ra,dec,pmra,pmdec,ref_epoch", "500,-300,2016.0", 9),
        ("RA_ICRS,DE_ICRS,pmRA,pmDE,Epoch", "500,-300,J2015.5", 9.5),
        ("_RAJ2000,_DEJ2000,pmRA,pmDE,Epoch", "500,-300,2016", 25),
        ("RAICRS,DEICRS,pmRA,pmDE,HIP", "500,-300,87937", 33.75),
        ("RA,DEC,PMRA,PMDEC,MAIN_ID", "500,-300,a star", 25),
        ("ra,dec,pm_ra (arcsec/yr),pm_dec (arcsec/yr),epoch", "0.5,-0.3,2020-01-01", 5),
    ],
)
def test_each_catalogs_spelling(head, row, years, tmp_path, caplog):
    (path := tmp_path / "list.csv").write_text(f"{head}\n150,-0.26,{row}\n150.01,-0.26,,,\n")
    np.testing.assert_allclose(shift(str(path)), np.array([0.5, -0.3]) * years, atol=0.01)
    assert "WARNING" not in caplog.text


def star(speed=500):
    motion = MaskedColumn([speed, 0], mask=[False, True], unit=RATE)
    return Table({"ra": [150.0, 150], "dec": [-0.26, -0.2], "pmra": motion, "pmdec": motion})


def test_an_epoch_that_the_file_declares(tmp_path):
    table = star()
    table.write(path := tmp_path / "list.vot", format="votable")
    system = '<COOSYS ID="c" system="ICRS" epoch="J2015.0"/><TABLE'
    path.write_text(path.read_text().replace("<TABLE", system, 1))
    np.testing.assert_allclose(shift(str(path)), 5, atol=0.01)
    table["ra"] = Column(table["ra"], description="Right ascension (ICRS) at Ep=2005.0")
    np.testing.assert_allclose(shift(table), 10, atol=0.01)


def test_a_column_of_skycoords_moves_only_by_a_proper_motion():
    place = {"ra": [150] * u.deg, "dec": [-0.26] * u.deg, "obstime": Time("J2015")}
    moving = SkyCoord(**place, pm_ra_cosdec=[500] * RATE, pm_dec=[500] * RATE)
    np.testing.assert_allclose(shift(Table({"coord": moving})), 5, atol=0.01)
    receding = SkyCoord(**place, radial_velocity=[30] * u.km / u.s)
    assert read_positions(Reader(), Table({"coord": receding}), SKY, None).motions is None


@pytest.mark.parametrize("speed", [500, 5])
@pytest.mark.parametrize(("date", "cause"), [(DATE, "epoch is unknown"), ("", "no DATE-OBS")])
def test_an_unknown_epoch_is_warned_of_if_it_could_matter(date, cause, speed, caplog):
    assert not shift(star(speed), date).any()
    assert (cause in caplog.text) == (speed == 500)


def test_a_star_is_measured_where_each_band_saw_it(tmp_path):
    """The second band is five years later, and all of its sky has moved 10″ north."""
    paths = []
    for band, date, north in (("250", "2020-01-01", 0), ("350", "2025-01-01", 10)):
        image = sky_through(header(CRVAL2=58 - north / 3600)) + noise(int(band))
        cards = {"BAND": band, "DATE-OBS": date}
        paths.append(standard(tmp_path / f"{band}.fits", image, realizations=None, **cards))
    result = aztecfilt.run(paths, threshold=8, align=False)
    then = SOURCES.directional_offset_by(180 * u.deg, 8 * u.arcsec)
    motion = {"pm_ra_cosdec": np.zeros(5) * RATE, "pm_dec": np.full(5, 2000) * RATE}
    stars = SkyCoord(then.ra, then.dec, **motion, obstime=Time("J2016")).galactic
    found = aztecfilt.photometry(result, stars, align=False)
    np.testing.assert_allclose([found["flux_250"], found["flux_350"]], [FLUXES] * 2, rtol=0.01)
    np.testing.assert_allclose(found["dec"], then.dec.deg)
