"""The tables that commands print."""

from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from aztecfilt.cli import stage_commands
from tests.support import command


@pytest.fixture
def printed(monkeypatch):
    def show(**columns):
        said = []
        monkeypatch.setattr(stage_commands, "say", said.append)
        first = {"id": [1, 2], "name": ["A", "B"], "ra": [1.0, 2.0], "dec": [1.0, 2.0]}
        stage_commands.show_catalog(Table(first | columns | {"false_prob": [0, 0]}), Path("a"))
        return "\n".join(said)

    return show


def test_bands_show_errors_limits_gaps_and_marks(printed):
    a = {"flux_a": [120.04, 0.65], "flux_err_a": [2.34, 1.0], "flags_a": [128, 0]}
    b = {"flux_b": [45.678, np.nan], "flux_err_b": [0.51, np.nan], "flags_b": [0, 32]}
    text = printed(flags=[128, 0], **a, **b)
    first, second = (" ".join(line.split()) for line in text.splitlines()[3:5])
    assert first.endswith("120.0 ± 2.3* 45.68 ± 0.51 0") and second.endswith("< 3.5 -- 0")
    assert "upper limit" in text and "* resolved" in text


@pytest.mark.parametrize("flag", [0, 128])
def test_one_band_shows_totals_only_if_a_source_is_resolved(printed, flag):
    point = {"flux": [120.0, 9.0], "flux_err": [2.0, 1.0], "flags": [flag, 0]}
    text = printed(**point, flux_total=[400.0, 9.0], flux_total_err=[12.0, 1.0])
    assert ("400 ± 12" in text) == ("*" in text) == bool(flag) and "limit" not in text


def test_photometry_shows_errors_and_a_limit(small_field, tmp_path):
    places = Table.read(small_field.with_name("catalog.fits"), hdu=1)["x", "y"][:1]
    places.add_row([80, 80])
    places.write(tmp_path / "list.csv")
    said = command(
        "photometry", small_field.parent, tmp_path / "list.csv", "-o", tmp_path / "a.csv"
    )
    source, blank = said.out.splitlines()[3:5]
    assert "±" in source and "<" in blank
