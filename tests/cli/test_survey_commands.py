import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from aztecfilt import AztecfiltError
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.lists.positions import read_positions
from aztecfilt.io.lists.source_counts import read_counts
from aztecfilt.io.products.product import Product
from tests.io.products.test_validity import assert_valid, assert_verified
from tests.support import command, read_table


@pytest.fixture(scope="module")
def calibrated(small_field):
    return small_field.with_name("calibrated.fits")


@pytest.fixture(scope="module")
def known(small_field):
    return read_table(small_field.with_name("catalog.fits"))[:3]


def measure(calibrated, path, *options):
    output = path.with_name("fluxes.fits")
    command("photometry", calibrated, path, "--overwrite", "-o", output, *options)
    return read_table(output)


def assert_listed(known, calibrated, path):
    sky = Product.open(Reader(), str(calibrated), "calibrated").sky
    found = read_positions(Reader(), str(path), sky, None)
    np.testing.assert_allclose([found.x, found.y], [known["x"], known["y"]], atol=0.002)


def rows_of(known, template):
    sky = SkyCoord(known["ra"], known["dec"])
    fields = {
        "ra": sky.ra.deg,
        "dec": sky.dec.deg,
        "l": sky.galactic.l.deg,
        "b": sky.galactic.b.deg,
    }
    fields |= {"hms": sky.ra.to_string("hour", sep=":", precision=4, pad=True), "n": [1, 2, 3]}
    fields |= {"dms": sky.dec.to_string(sep=":", precision=3, alwayssign=True, pad=True)}
    fields |= {
        "hs": [v.replace(":", " ") for v in fields["hms"]],
        "ds": [v.replace(":", " ") for v in fields["dms"]],
    }
    fields |= {f"{k}c": [f"{v:.8f}".replace(".", ",") for v in fields[k]] for k in ("ra", "dec")}
    fields |= {"words": sky.to_string("hmsdms", precision=4), "x": known["x"], "y": known["y"]}
    return "".join(template.format(**{k: v[i] for k, v in fields.items()}) + "\n" for i in range(3))


FORMS = [
    ("name,ra,dec\n", "s{n},{ra},{dec}", "utf-8-sig"),
    ("DEC_deg\tRA_deg\n", "{dec}\t{ra}", "utf-16"),
    (
        "Quellen, März\n\nsep=;\nName;RAJ2000;DEJ2000;;\n;;;;\n",
        "Größe {n};{rac};{decc};;",
        "cp1252",
    ),
    ("# ra and dec of our targets\n# id RA (deg) Dec (deg)\n", "{n}  {ra}  {dec}", "utf-8"),
    ("name,R.A.,Decl.\n,h:m:s,d:m:s\n---,---,---\n", '"a, b",{hms},{dms}', "utf-8"),
    ("id ra dec z\n", "{n} {hs} {ds} 1.5", "utf-8"),
    ("ra dec\n", "{words}", "utf-8"),
    ("ra,dec\n", '"{rac}","{decc}"', "utf-8"),
    ("glon|glat\n", "{l}|{b}", "utf-8"),
    ("x,y\n", "{x},{y}", "utf-8"),
    ("", "{ra} {dec}", "utf-8"),
    ("", "{rac} {decc}", "utf-8"),
    ("My targets\n", "{hs} {ds}", "utf-8"),
    ("", "{n},{ra},{dec},4.2", "utf-8"),
    ("# Region file format: DS9\nicrs\n", 'circle({hms},{dms},5") # text={{s{n}}}', "utf-16"),
    ("galactic\n", "point({l},{b})", "utf-8"),
]


@pytest.mark.parametrize(("head", "row", "encoding"), FORMS)
def test_text_lists_as_people_keep_them(head, row, encoding, calibrated, known, tmp_path):
    text = head + rows_of(known, row) + "\n"
    (tmp_path / "list.txt").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert_listed(known, calibrated, tmp_path / "list.txt")


def test_listed_sources_have_the_catalogs_fluxes(calibrated, known, tmp_path):
    (tmp_path / "list.txt").write_text("ra dec\n" + rows_of(known, "{hms} {dms}"))
    found = measure(calibrated, tmp_path / "list.txt")
    np.testing.assert_allclose([found["x"], found["y"]], [known["x"], known["y"]], atol=0.002)
    assert (np.abs(found["flux"] - known["flux"]) < known["flux_err"]).all()


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "vot"])
def test_no_row_is_dropped_and_the_users_columns_are_kept(suffix, calibrated, known, tmp_path):
    ra, dec = (
        [*known["ra"], known["ra"][0], 10.0, np.nan],
        [*known["dec"], known["dec"][0], -40.0, np.nan],
    )
    own = {
        "ID": ["007", "b", "c", "d", "e", "f"],
        "flux": np.arange(6.0),
        "RAJ2000": ra,
        "DEJ2000": dec,
    }
    Table(own, units={"flux": "uJy"}).write(
        tmp_path / f"in.{suffix}", format="votable" if suffix == "vot" else None
    )
    found = measure(calibrated, tmp_path / f"in.{suffix}", "--stack", "--plots")
    assert list(found["flags"] & 96) == [0, 0, 0, 64, 32, 32]
    assert found["flux"][3] == found["flux"][0] and found["flux"].mask[4:].all()
    assert list(found["ID"]) == own["ID"] and list(found["input_flux"]) == list(own["flux"])
    assert found["input_flux"].unit == "uJy" and found.meta["NSTACK"] == 3
    assert found["flux"][:3].min() < found.meta["STACKFLX"] < found["flux"][:3].max()
    assert (tmp_path / "fluxes.png").exists()
    assert_valid([tmp_path / "fluxes.fits"])
    assert_verified([tmp_path / "fluxes.fits"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("ra,dec\n157.6,5.4\n157.6,five\n", "line 3: dec is 'five'"),
        ("ra,dec\n5.4,157.6\n", "line 2: dec is '157.6', beyond 90"),
        ("ra,dec\n157,6,5,4\n", "line 2: it has 4 values, not 2"),
        ("ra dec\n30:10:00 +05:00:00\n", "line 2: ra is '30:10:00'"),
        ("ra,dec,ra_deg,dec_deg\n157.6,5.4,157.61,5.41\n", "--columns"),
        ("x_image,y_image\n4,5\n", "has the columns x_image, y_image"),
        ("1 2 3\n4 5 6\n", "has no header"),
        ("", "holds no rows"),
    ],
)
def test_an_unclear_list_gets_its_row_and_cause(text, words, calibrated, tmp_path):
    (tmp_path / "list.csv").write_text(text)
    outcome = command(
        "photometry", calibrated, tmp_path / "list.csv", "-o", tmp_path / "o.fits", status=1
    )
    assert words in outcome.err and "list.csv" in outcome.err


def test_a_common_offset_is_removed_and_reported(small_field, calibrated, tmp_path):
    truth = read_table(small_field.with_name("truth.fits"))
    Table({"x": truth["x"], "y": truth["y"]}).write(tmp_path / "true.csv")
    Table({"x": truth["x"] + 0.8, "y": truth["y"]}).write(tmp_path / "off.csv")
    true, aligned = (measure(calibrated, tmp_path / name) for name in ("true.csv", "off.csv"))
    kept = measure(calibrated, tmp_path / "off.csv", "--no-align")
    assert true.meta["OFFEAST"] == 0 and aligned.meta["OFFEAST"] == pytest.approx(2.4, abs=0.4)
    assert np.median(aligned["flux"] / true["flux"]) == pytest.approx(1, abs=0.02)
    assert np.median(kept["flux"] / true["flux"]) < 0.93


@pytest.mark.parametrize(
    "text",
    [
        "S,dNdS\n0.5,4000\n2,250\n8,15.625\n",
        "Counts at 1.1 mm\nS [mJy];dN/dS\n8;15,625\n0,5;4000\n\n2;250\n",
        "# S_Jy dNdS\n0.0005 4e6\n0.002 250e3\n0.008 15625\n",
        "S,dNdS\nJy,1/Jy/deg2\n0.0005,4e6\n0.002,250e3\n",
        "S,dNdS [mJy-1 arcmin-2]\n1,0.27777777778\n10,0.0027777777778\n",
        "0.5\t4,000\n2\t250\n8\t15.625\n",
    ],
)
def test_tables_of_counts(text, tmp_path):
    (tmp_path / "counts.txt").write_text(text, "utf-16")
    flux = np.array([0.1, 1, 5, 50])
    counts = read_counts(Reader(), str(tmp_path / "counts.txt"))
    np.testing.assert_allclose(np.exp(counts(flux)), 1000 / flux**2)


def test_euclidean_counts_are_refused(tmp_path):
    (tmp_path / "counts.csv").write_text("S,dNdS [Jy^1.5 sr^-1]\n1,5\n2,4\n")
    with pytest.raises(AztecfiltError, match="not a plain dN/dS"):
        read_counts(Reader(), str(tmp_path / "counts.csv"))


def test_from_catalog_to_counts(calibrated, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command(
        "findsources",
        calibrated,
        "--threshold",
        4,
        "--counts",
        "schechter:900,8,-1.5",
        "-o",
        "cat.fits",
    )
    catalog = read_table("cat.fits")
    assert (catalog["flux_deboosted_lo"] < catalog["flux_deboosted"]).all()
    assert (
        catalog["flux_deboosted"] < np.minimum(catalog["flux"], catalog["flux_deboosted_hi"])
    ).all()
    for name, options in (
        ("a", [500, "--like", "cat.fits", "--plots"]),
        ("b", [500, "--threshold", 4, "--threads", 1]),
        ("c", [100]),
    ):
        command("completeness", calibrated, "--injections", *options, "-o", f"{name}.fits")
    assert (
        fits.getdata("a.fits", "INJECTIONS").tobytes()
        == fits.getdata("b.fits", "INJECTIONS").tobytes()
    )
    depth, half, most = (fits.getval("a.fits", key) for key in ("DEPTH", "FLUX50", "FLUX90"))
    assert 3.3 * depth < half < 5 * depth < most
    wrong = command("counts", "cat.fits", "--completeness", "c.fits", "-o", "n.fits", status=1)
    assert "--threshold 4" in wrong.err and "--like" in wrong.err
    command("counts", "cat.fits", "--completeness", "a.fits", "--plots", "-o", "n.fits")
    rows = read_table("n.fits")
    bright = rows[rows["flux_lo"] > 10][0]
    number = (catalog["flux"] > bright["flux_lo"]).sum()
    assert bright["cumulative"] * catalog.meta["AREA"] == pytest.approx(number, rel=0.15)
    assert (tmp_path / "a.png").exists() and (tmp_path / "n.png").exists()
    assert_valid(["a.fits", "n.fits", "cat.fits"])
    assert_verified(["a.fits", "n.fits", "cat.fits"])


@pytest.mark.parametrize(
    "shape",
    [
        "circle point({ra},{dec})",
        "x point {ra} {dec} # color=red",
        'annulus({ra},{dec},3",6",9",12") # text={{s{n}}}',
        'ellipse({ra},{dec},3",2",6",4",9",6",30)',
        'circle({ra},{dec},5")\n-circle({ra},5.4,2")\n# text({ra},5.41) text={{label}}',
        "point({ra},{dec}); text({ra},5.41) # text={{a circle}}",
    ],
)
def test_a_ds9_list_gives_one_row_for_each_target(shape, calibrated, known, tmp_path):
    (tmp_path / "list.reg").write_text("icrs\n" + rows_of(known, shape))
    assert_listed(known, calibrated, tmp_path / "list.reg")
