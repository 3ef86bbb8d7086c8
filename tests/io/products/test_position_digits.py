"""No text moves a position by a noticeable part of its error."""

import re

import pytest
from astropy import units as u
from astropy.table import Table

from aztecfilt import export
from aztecfilt.io.columns import column
from aztecfilt.io.maps.sky import OWN_AXIS
from aztecfilt.io.products.position_digits import position_formats
from aztecfilt.io.products.terminal_tables import measurements_preview
from aztecfilt.pipeline.listing import Listing

RA = 150.123456789123


@pytest.mark.parametrize("error", [2e-6, 0.5, 300.0])
def test_every_text_holds_a_position_to_a_tenth_of_its_error(error, tmp_path):
    table = Table({"ra": [RA], "dec": [2.0], "pos_err": [error]}, meta={"BEAMFWHM": 20 * error})
    rounded = [measurements_preview(table, ["ra"], 1), str(Listing("catalog", table, {}).table)]
    exact = []
    for suffix in (".tex", ".mrt", ".csv", ".reg"):
        export(table, path := tmp_path / f"table{suffix}", columns=["ra", "dec"])
        (rounded if suffix in (".tex", ".mrt") else exact).append(path.read_text())
    printed = [re.findall(r"150\.\d+", text)[-1] for text in rounded + exact]
    assert max(abs(float(text) - RA) for text in printed) * 3600 < error / 10
    assert min(3600 * 10.0 ** (4 - len(text)) for text in printed[:4]) >= error / 100


def test_other_axes_follow_their_units_and_the_beam_stands_in_for_errors():
    table = Table([column("azoffset", [1.0], "arcsec", OWN_AXIS), column("x", [1.0], "pixel")])
    table["glon"] = [1.0] * u.deg
    table["RAJ2000"] = [1.0]
    table["size_pa"] = [1.0] * u.deg
    formats = position_formats(table, {"BEAMFWHM": 0.02, "FLDPIXEL": 0.005})
    assert formats == {"azoffset": ".5f", "x": ".3f", "glon": ".9f", "RAJ2000": ".9f"}
