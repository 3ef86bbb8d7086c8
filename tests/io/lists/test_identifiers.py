"""Names and long identifiers come out as they went in."""

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

from aztecfilt import AztecfiltError, export
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.positions import read_positions
from aztecfilt.io.products.photometry_file import photometry_table
from tests.io.lists.test_positions import PLACES, SKY

IDENTIFIER = 4472832130942575873
FORMATS = {".fits": "fits", ".vot": "votable", ".ecsv": "ascii.ecsv", ".csv": "ascii.csv"}


def with_a_blank():
    identifiers = MaskedColumn([IDENTIFIER, 0], mask=[False, True])
    return Table({"source_id": identifiers, "ra": PLACES.ra.deg, "dec": PLACES.dec.deg})


@pytest.mark.parametrize("suffix", [*FORMATS, None])
def test_a_long_identifier_beside_a_blank_is_read_exactly(suffix, tmp_path):
    given = with_a_blank()
    if suffix:
        given.write(path := tmp_path / f"list{suffix}", format=FORMATS[suffix])
        given = str(path)
    table = photometry_table(read_positions(Reader(), given, SKY, None), [])
    assert table["source_id"].tolist() == [str(IDENTIFIER), ""]


@pytest.mark.parametrize("suffix", [*FORMATS, ".tex", ".reg"])
def test_and_is_written_exactly(suffix, tmp_path):
    export(with_a_blank(), path := tmp_path / f"out{suffix}")
    assert str(IDENTIFIER).encode() in path.read_bytes()
    if suffix in FORMATS:
        assert not str(np.ma.filled(Table.read(path)["source_id"].astype(str), "")[1]).strip()


def regions(tmp_path, text):
    (path := tmp_path / "list.reg").write_text(text)
    return read_positions(Reader(), str(path), SKY, None)


def test_regions_keep_their_names_and_backgrounds_are_no_targets(tmp_path):
    found = regions(
        tmp_path,
        'global font="helvetica 10" include=1 source=1\nicrs\n'
        'circle(150,-0.25,5") # text={007}\n'
        'annulus(150,-0.25,9",15") # color=#ff0 background\n'
        "polygon(150,-0.25,150.1,-0.25,150,-0.2) # background\n"
        'box(150.01,-0.25,5",5",0) # text={box 1 2; background #3}\n'
        f"point(150.02,-0.25) # point=x text='{IDENTIFIER}'\n"
        'ellipse(150.03,-0.25,5",3",20)\n',
    )
    names = ["007", "box 1 2; background #3", str(IDENTIFIER), ""]
    assert found.own.columns[0].values.tolist() == names
    np.testing.assert_allclose(found.place[0], [150, 150.01, 150.02, 150.03])


@pytest.mark.parametrize(
    "row", ["point(150p,2p)", 'circle(150,5")', "cirle(150,0,1)", "point(1,99)"]
)
def test_an_unreadable_region_stops_with_its_line(row, tmp_path):
    with pytest.raises(AztecfiltError, match=r"list\.reg, line 3"):
        regions(tmp_path, f"fk5\npoint(150,-0.25)\n{row}\n")
