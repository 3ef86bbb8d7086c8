"""`export --secure` and `--acronym`."""

import pytest
from astropy.io import fits
from astropy.table import Table

import aztecfilt
from tests.support import command, read_table


def catalog(**meta):
    names = ["J131118.8-012327", "J131143.7-011500", "OLD J131134.4+011809b", "S0004"]
    return Table({"name": names, "false_prob": [1e-9, 0.01, 0.009, 0.0]}, meta=meta)


def test_flags_config_keys_and_keywords_choose_and_name_alike(tmp_path):
    given = catalog(NSOURCES=4)
    aztecfilt.export(given, source := tmp_path / "all.fits")
    (config := tmp_path / "paper.toml").write_text('[export]\nsecure = true\nacronym = "NEW"\n')
    command("export", source, "--secure", "--acronym", "NEW", "-o", tmp_path / "a.fits")
    command("export", source, "--config", config, "-o", tmp_path / "b.fits")
    aztecfilt.export(given, tmp_path / "c.fits", secure=True, acronym="NEW")
    for name in "abc":
        names = list(read_table(path := tmp_path / f"{name}.fits")["name"])
        assert names == ["NEW J131118.8-012327", "NEW J131134.4+011809b", "NEW S0004"]
        assert fits.getval(path, "NSOURCES") == 3
    assert list(given["name"]) == list(catalog()["name"])


def test_a_list_keeps_the_names_of_other_surveys(tmp_path, caplog):
    aztecfilt.export(catalog(AZKIND="photometry"), tmp_path / "a.fits", acronym="NEW")
    assert read_table(tmp_path / "a.fits")["name"][2] == "OLD J131134.4+011809b"
    assert "get no acronym" in caplog.text


@pytest.mark.parametrize(
    ("text", "options", "status", "words"),
    [
        ("name,flux\nM82,1", ["--secure"], 1, ["list.csv", "false_prob", "leave out --secure"]),
        ("id,flux\n1,1", ["--acronym", "A"], 1, ["list.csv", "no column name", "leave out"]),
        ("name,flux\nM82,1", ["--acronym", "A"], 1, ["list.csv", "M82", "leave out"]),
        ("name,flux\nM82,1", ["--acronym", "my survey"], 2, ["--acronym", "one short word"]),
    ],
)
def test_what_cannot_be_done_is_named(text, options, status, words, tmp_path):
    (source := tmp_path / "list.csv").write_text(text)
    said = command("export", source, *options, "-o", tmp_path / "a.mrt", status=status).err
    assert all(word in said for word in words) and not (tmp_path / "a.mrt").exists()
