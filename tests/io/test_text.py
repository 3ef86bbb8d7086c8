"""Configs as editors save them, and users' text in what we write."""

from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from aztecfilt.io.config import read_config
from aztecfilt.io.products.table_formats import Marks, as_text
from aztecfilt.model.errors import UsageError
from aztecfilt.model.geometry import PixelGrid
from tests.io.sky import standard
from tests.support import command

CONFIG = (
    '# Schwelle für σ\nthreshold = 4.5\n[input]\nkernel = "réponse.fits"\nfwhm = "0.25arcmin"\n'
)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_configs_in_any_encoding(encoding, ending, tmp_path):
    (tmp_path / "c.toml").write_bytes(CONFIG.replace("\n", ending).encode(encoding))
    expected = {"threshold": 4.5, "kernel": str(tmp_path / "réponse.fits"), "fwhm": 15.0}
    assert read_config(tmp_path / "c.toml") == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("treshold = 4", "did you mean threshold"),
        ("[filtre]\nmethod = 'matched'", r"did you mean \[filter\]"),
        ("threshold = 'high'", "threshold cannot be 'high'"),
        ("plateau = 'no'", "true or false"),
        ("method = matched", "not valid TOML.*line 1"),
        ("threshold = 4\n[findsources]\nthreshold = 5", "twice"),
    ],
)
def test_config_errors_name_the_file_and_the_fix(text, words, tmp_path):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(UsageError, match=rf"c\.toml.*{words}"):
        read_config(tmp_path / "c.toml")


def test_the_example_configs_are_valid():
    examples = sorted((Path(__file__).parents[2] / "configs").glob("*.toml"))
    assert len(examples) >= 7
    for example in examples:
        if example.stem != "survey":
            assert read_config(example)["threshold"] >= 3.5


def test_a_long_non_ascii_path_survives_in_the_header(tmp_path):
    source = standard(tmp_path / f"{'Größe 天文 it’s ' * 6}'.fits")  # noqa: RUF001
    command("run", source, "--no-plots", "-o", tmp_path)
    assert unquote(fits.getval(tmp_path / "catalog.fits", "INMAP")) == f"{source}[SIGNAL]"


def test_text_stays_text():
    names = np.array(["=cmd|' /C calc'!A0", "a}\nb,\\input{x}_1%", "-01:23:45"])
    columns = Table({"name": names, "ra": np.ones(3), "dec": np.ones(3)})
    header = {"OBJECT": "50% & $x\ncircle(1,1,1)"}
    csv, latex, regions = (
        as_text(s, columns, header, Marks(5, PixelGrid.square(1))).decode()
        for s in (".csv", ".tex", ".reg")
    )
    assert "\n'=cmd" in csv and "\n-01:23:45," in csv
    assert r"50\% \& \$x" in latex and r"\textbackslash{}input\{x\}\_1\%" in latex
    assert [line.split("(")[0] for line in regions.splitlines() if line[0] != "#"] == [
        "icrs",
        *["circle"] * 3,
    ]
    assert regions.count("{") == regions.count("}") == 3
