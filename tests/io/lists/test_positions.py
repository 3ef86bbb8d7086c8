"""Lists that say where they are in ways other than two columns of ICRS degrees."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import FK5, SkyCoord
from astropy.io import votable
from astropy.table import Table

from aztecfilt import AztecfiltError
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.positions import read_positions
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.maps.units import parse_unit
from aztecfilt.io.products.table_formats import as_text

# Just south of the equator, where the sign is on a zero.
PLACES = SkyCoord([150.012345, 149.98], [-0.254321, -0.27], unit="deg")
CARDS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": -0.26}
CARDS |= {"CRPIX1": 100, "CRPIX2": 100, "CDELT1": -1e-3, "CDELT2": 1e-3, "RADESYS": "ICRS"}
SKY = Sky(Coordinates(CARDS, (200, 200), "map"), parse_unit("mJy/beam"), "")


def assert_found(path, chosen=None):
    ra, dec = read_positions(Reader(), str(path), SKY, chosen).place
    assert SkyCoord(ra, dec).separation(PLACES).arcsec.max() < 0.05


def split_rows(template):
    parts = zip(*PLACES.ra.hms, *np.abs(PLACES.dec.dms), strict=True)
    return "".join(template.format(*each) + "\n" for each in parts)


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("RAh,RAm,RAs,DEd,DEm,DEs", "{:.0f},{:.0f},{:.4f},-{:.0f},{:.0f},{:.3f}"),
        ("RAh RAm RAs DE- DEd DEm DEs", "{:.0f} {:.0f} {:.4f} - {:.0f} {:.0f} {:.3f}"),
        ("ra_h;ra_min;ra_sec;dec_d;dec_min;dec_sec", "{:.0f};{:.0f};{:.4f};−0{:.0f};{:.0f};{:.3f}"),
        ("DEs,DEm,DEd,RAs,RAm,RAh", "{5:.3f},{4:.0f},-{3:.0f},{2:.4f},{1:.0f},{0:.0f}"),
        ("RA,,,Dec,,", "{:.0f},{:.0f},{:.4f},-{:.0f},{:.0f},{:.3f}"),
        ("RA\tm\ts\tDec\tm\ts", "{:.0f}\t{:.0f}\t{:.4f}\t-{:.0f}\t{:.0f}\t{:.3f}"),
    ],
)
def test_sexagesimal_split_over_columns(head, row, tmp_path):
    (path := tmp_path / "list.txt").write_text(f"{head}\n{split_rows(row)}")
    assert_found(path)


def test_a_sign_that_a_whole_number_has_lost_is_not_guessed(tmp_path):
    text = "RAh,RAm,RAs,DEd,DEm,DEs\n" + split_rows("{:.0f},{:.0f},{},{:.0f},{:.0f},{}")
    Table.read(text, format="ascii.csv").write(tmp_path / "list.fits")
    with pytest.raises(AztecfiltError, match="cannot hold the sign"):
        assert_found(tmp_path / "list.fits")


def test_a_journals_machine_readable_table(tmp_path):
    Table({"name": ["a", "b"], "coord": PLACES}).write(tmp_path / "t.txt", format="ascii.mrt")
    # astropy's writer drops the sign of -0.
    (tmp_path / "t.txt").write_text((tmp_path / "t.txt").read_text().replace(" +00 ", " -00 "))
    assert_found(tmp_path / "t.txt")


@pytest.mark.parametrize(
    ("system", "places", "fields"),
    [
        ('system="eq_FK4" equinox="B1950"', PLACES.fk4, {"ra": "", "dec": ""}),
        (
            'system="eq_FK5" equinox="J1975"',
            PLACES.transform_to(FK5(equinox="J1975")),
            {"ra": "", "dec": ""},
        ),
        ('system="galactic"', PLACES.galactic, {"lon": "", "lat": ""}),
        ('system="ICRS"', PLACES, {"c1": "pos.eq.ra;meta.main", "c2": "pos.eq.dec;meta.main"}),
        ('system="ICRS"', PLACES.galactic, {"x": "pos.galactic.lon", "y": "pos.galactic.lat"}),
    ],
)
def test_a_votables_frame_and_ucds(system, places, fields, tmp_path):
    heads = (
        f'<FIELD name="{n}" datatype="double" unit="deg" ucd="{c}"/>' for n, c in fields.items()
    )
    rows = (f"<TR><TD>{p.lon.deg}</TD><TD>{p.lat.deg}</TD></TR>" for p in places.spherical)
    (path := tmp_path / "list.vot").write_text(
        f'<VOTABLE version="1.3"><RESOURCE><COOSYS ID="f" {system}/><TABLE>{"".join(heads)}'
        f"<DATA><TABLEDATA>{''.join(rows)}</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )
    assert_found(path)


@pytest.mark.parametrize("suffix", [".fits", ".ecsv"])
@pytest.mark.parametrize(("first", "second"), [("rad", "rad"), ("hourangle", "mas")])
def test_a_tables_units_and_equinox(suffix, first, second, tmp_path):
    first = "arcmin" if (suffix, first) == (".fits", "hourangle") else first
    old = PLACES.fk4
    columns = {"ra": u.Quantity(old.ra.to(first)), "dec": u.Quantity(old.dec.to(second))}
    Table(columns, meta={"EQUINOX": 1950.0}).write(tmp_path / f"list{suffix}")
    assert_found(tmp_path / f"list{suffix}")


@pytest.mark.parametrize("frame", ["icrs", "galactic"])
@pytest.mark.parametrize(("head", "chosen"), [("", None), ("lon lat\n", ("lon", "lat"))])
def test_columns_of_no_stated_frame_take_the_one_that_is_on_the_map(frame, head, chosen, tmp_path):
    rows = (f"{p.lon.deg} {p.lat.deg}\n" for p in PLACES.transform_to(frame).spherical)
    (path := tmp_path / "list.txt").write_text(head + "".join(rows))
    assert_found(path, chosen)


def test_our_votables_declare_their_positions(tmp_path):
    table = Table({"ra": PLACES.ra.deg * u.deg, "dec": PLACES.dec.deg * u.deg, "flux": [1.0, 2]})
    (path := tmp_path / "ours.vot").write_bytes(as_text(".vot", table, {}))
    document = votable.parse(path, verify="exception")
    ra = document.get_first_table().fields[0]
    assert ra.ucd == "pos.eq.ra;meta.main" and document.get_coosys_by_id(ra.ref).system == "ICRS"
    assert_found(path)
