"""One sky, however it is stored, gives one catalog."""

import gzip
import resource
import subprocess
import zipfile

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from aztecfilt.io.maps.units import parse_unit
from aztecfilt.model.images import Box
from tests.io import sky
from tests.io.reading import as_read, opened_with
from tests.io.sky import (
    FWHM,
    NOISE,
    OBSERVED,
    SIGMA,
    SIGNAL,
    WEIGHT,
    assert_true_sky,
    catalog_of,
    header,
    image,
    standard,
    write,
)
from tests.support import PROGRAM, read_table

SIGNAL_CARDS = {"BUNIT": "mJy/beam", "BMAJ": FWHM / 3600}


def assert_read_as_plain(path, *options):
    """All that the stages are given is the mock's own, so their catalog is the reference."""
    opened, reduction = opened_with(path, *options)
    found, whole = reduction.observation, Box.whole(SIGNAL.shape)
    np.testing.assert_array_equal(found.weight > 0, OBSERVED)
    np.testing.assert_allclose((found.data + found.offset)[OBSERVED], SIGNAL[OBSERVED], atol=0.02)
    ratio = found.weight[OBSERVED] / WEIGHT[OBSERVED]
    np.testing.assert_allclose(ratio, ratio.mean(), rtol=5e-3)
    realizations = np.array(list(opened.field.noise.planes(whole)))
    np.testing.assert_allclose(realizations[:, OBSERVED], NOISE[:, OBSERVED], atol=1e-3)
    assert opened.sky.unit.to_flux(reduction.psf.solid_angle, found.grid.area) == pytest.approx(1)
    assert reduction.psf.shape.fwhm == pytest.approx(FWHM / sky.PIXEL, rel=1e-3)
    places = opened.sky.coordinates.pixels_of_icrs(sky.SOURCES)
    np.testing.assert_allclose(places, WCS(header()).world_to_pixel(sky.SOURCES), atol=0.02)


@pytest.mark.parametrize("by_flag", [False, True])
@pytest.mark.parametrize(
    ("name", "values"), [("variance", SIGMA**2), ("sigma", SIGMA), ("coverage", 37 * WEIGHT)]
)
def test_kinds_of_weight(name, values, by_flag, path):
    write(
        path,
        image(SIGNAL, "SIGNAL", **SIGNAL_CARDS),
        image(values, "odd" if by_flag else name),
        image(NOISE, "NOISE"),
    )
    assert_read_as_plain(path, *([f"--{name}", f"{path}[odd]"] if by_flag else []))


@pytest.mark.parametrize(
    ("signal", "weight"),
    [(np.nan, 1), (0, 0), (np.inf, 1), (1e30, 0), (-999, 0.1), (5, -1), (5, np.nan), (5, np.inf)],
)
def test_marks_for_missing_pixels(signal, weight, path):
    standard(path, np.where(OBSERVED, SIGNAL, signal), np.where(OBSERVED, WEIGHT, weight))
    assert_read_as_plain(path)


def test_a_huge_filler_that_is_no_longer_exact(path, plain):
    filler = -1e30 * np.random.default_rng(0).normal(1, 1e-4, SIGNAL.shape)
    standard(path, np.where(OBSERVED, SIGNAL, filler), np.where(OBSERVED, WEIGHT, 0.1))
    catalog = as_read(path)
    assert "pixels beyond 1e+25" in catalog.meta["log"]
    assert_true_sky(catalog, plain)


def test_zeros_are_missing_in_a_map_with_no_weights(tmp_path):
    catalogs = []
    for number, mark in enumerate((np.nan, 0)):
        hdu = image(np.where(OBSERVED, 40 + SIGNAL, mark), kind=fits.PrimaryHDU, **SIGNAL_CARDS)
        catalogs.append(as_read(write(tmp_path / f"{number}.fits", hdu)))
    assert "coverage is taken as uniform" in catalogs[1].meta["log"]
    assert_true_sky(*catalogs)


def test_outlying_weights(path, reference):
    weight = WEIGHT.copy()
    weight[61, 60] *= 1e6
    weight[30:32, 30:32] *= 1e3
    weight[6, 5] = 1e30
    assert_true_sky(catalog_of(standard(path, weight=weight)), reference)


def test_a_missing_pixel_on_a_peak_does_not_hide_it(path):
    signal = SIGNAL.copy()
    signal[np.unravel_index(np.nanargmax(signal), signal.shape)] = np.nan
    assert_true_sky(catalog_of(standard(path, signal)))


def test_gzip(path):
    packed = path.with_suffix(".fits.gz")
    packed.write_bytes(gzip.compress(standard(path).read_bytes()))
    assert_read_as_plain(packed)


@pytest.mark.parametrize("algorithm", ["RICE_1", "GZIP_2"])
def test_tile_compression(algorithm, path):
    def packed(data, cards):
        return fits.CompImageHDU(
            data.astype("f4"), cards, compression_type=algorithm, quantize_level=-1e-4
        )

    planes = {"SIGNAL": SIGNAL, "COVERAGE": WEIGHT, "NOISE": NOISE}
    write(path, *(image(data, name, kind=packed, **SIGNAL_CARDS) for name, data in planes.items()))
    assert_read_as_plain(path)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_scaled_integers_with_blank(kind, path):
    signal = image(
        np.where(OBSERVED, np.rint((SIGNAL - 400) / 0.02), -32768).astype("i2"),
        "SIGNAL",
        kind=kind,
        **SIGNAL_CARDS,
    )
    signal.header.update(BSCALE=0.02, BZERO=400.0, BLANK=-32768)
    write(path, signal, image(np.where(OBSERVED, WEIGHT, 0.1), "COVERAGE"), image(NOISE, "NOISE"))
    assert_read_as_plain(path)


def test_degenerate_axes_and_odd_names(path):
    cards = header(CTYPE3="FREQ", CTYPE4="STOKES")
    realizations = [image(plane[None], "noise") for plane in NOISE]
    write(
        path,
        *realizations[:2],
        image(WEIGHT[None, None], "Coverage", cards),
        image(SIGNAL[None, None], "signal", cards, **SIGNAL_CARDS),
        *realizations[2:],
    )
    assert_read_as_plain(path)


def test_illegal_cards(path):
    raw = standard(path, AAAA=1, BBBB=2, CCCC=3, RADESYS="radec").read_bytes()
    for key, card in (
        (b"AAAA", b"bad key!= 'open"),
        (b"BBBB", b"OBJECT  = caf\xe9\t1"),
        (b"CCCC", b"EQUINOX = NaN"),
    ):
        start = raw.index(key + b"    =")
        raw = raw[:start] + card.ljust(80) + raw[start + 80 :]
    path.write_bytes(raw)
    assert_read_as_plain(path)


_STEP, _COS, _SIN = sky.PIXEL / 3600, np.cos(0.5), np.sin(0.5)
_NO_STEPS = {"CDELT1": None, "CDELT2": None}


def _centred_in(frame, **cards):
    centre = sky.CENTRE.transform_to(frame).spherical
    return {"CRVAL1": centre.lon.deg, "CRVAL2": centre.lat.deg, **cards}


GRIDS = {
    "PC": {"PC1_1": _COS, "PC1_2": _SIN, "PC2_1": -_SIN, "PC2_2": _COS},
    "CD": {
        **_NO_STEPS,
        "CD1_1": -_STEP * _COS,
        "CD1_2": _STEP * _SIN,
        "CD2_1": _STEP * _SIN,
        "CD2_2": _STEP * _COS,
    },
    "CD and CDELT": {"CD1_1": -_STEP, "CD2_2": _STEP},
    "CROTA2": {"CROTA2": 115.0, "CDELT2": 1.1 * _STEP},
    "parity": {"CDELT1": _STEP},
    "non-square": {"CDELT1": -0.8 * _STEP, "CDELT2": 1.25 * _STEP},
    "arcsec": {
        "CUNIT1": "arcsec",
        "CUNIT2": "arcsec",
        "CDELT1": -3.0,
        "CDELT2": 3.0,
        "CRVAL1": 14.4,
        "CRVAL2": 58 * 3600.0,
    },
    "swapped": {"CTYPE1": "DEC--TAN", "CTYPE2": "RA---TAN", "CRVAL1": 58.0, "CRVAL2": 0.004},
    "CAR": {
        "CTYPE1": "RA---CAR",
        "CTYPE2": "DEC--CAR",
        "CRVAL2": 0.0,
        "CRPIX2": 60 - 58 / _STEP,
        "CDELT1": -1.5 * _STEP,
    },
    "SIN": {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN"},
    "FK5": _centred_in("fk5", RADESYS="FK5", EQUINOX=2000.0),
    "FK4": _centred_in("fk4", RADESYS=None, EQUINOX=1950.0),
    "galactic": _centred_in("galactic", RADESYS=None, CTYPE1="GLON-TAN", CTYPE2="GLAT-TAN"),
}


@pytest.mark.parametrize("grid", GRIDS)
def test_the_sky_observed_on_any_grid(grid, path):
    cards = header(**GRIDS[grid])
    shape = (17, 11, 30) if grid in ("PC", "CD", "CROTA2", "parity", "swapped") else (FWHM, FWHM, 0)
    beam = {"BMAJ": shape[0] / 3600, "BMIN": shape[1] / 3600, "BPA": shape[2]}
    standard(path, sky.sky_through(cards, *shape) + sky.noise(0), cards=cards, **beam)
    assert_true_sky(as_read(path))
    # The stages see a grid as its matrix, and the catalog's columns depend on the frame.
    if grid in ("CROTA2", "non-square", "swapped", "CAR", "galactic"):
        assert_true_sky(catalog_of(path))


@pytest.mark.parametrize("turned", [np.fliplr, np.rot90, np.transpose])
def test_the_same_pixels_in_another_order(turned, path, reference):
    corner = np.array([turned(axis)[:2, :2] for axis in np.indices(SIGNAL.shape)[::-1]])
    matrix = np.column_stack([corner[:, 0, 1], corner[:, 1, 0]]) - corner[:, :1, 0]
    cards = header(**{f"PC{i + 1}_{j + 1}": float(matrix[i, j]) for i in (0, 1) for j in (0, 1)})
    standard(path, turned(SIGNAL), turned(WEIGHT), np.array([turned(n) for n in NOISE]), cards)
    assert_true_sky(catalog_of(path), reference)


def test_offset_axes_give_their_own_coordinates(path, reference):
    axes = {"CTYPE1": "AZOFFSET", "CTYPE2": "ELOFFSET", "CUNIT1": "arcmin", "CUNIT2": "arcmin"}
    cards = header(**axes, CRVAL1=0.0, CRVAL2=0.0, CDELT1=-0.05, CDELT2=0.05)
    catalog = catalog_of(standard(path, cards=cards))
    assert "ra" not in catalog.colnames and catalog["azoffset"].unit == "arcmin"
    np.testing.assert_allclose(catalog["azoffset"], -0.05 * (reference["x"] - 59.5), atol=0.005)
    np.testing.assert_allclose(catalog["snr"], reference["snr"], rtol=0.01)


def in_unit(path, unit, factor):
    return standard(path, factor * SIGNAL, WEIGHT / factor**2, factor * NOISE, BUNIT=unit)


@pytest.mark.parametrize(
    ("unit", "per_millijansky_per_beam"),
    [
        ("JY/BEAM", 1e-3),
        ("uJy beam-1", 1e3),
        ("Jy/pix", 1e-3 * sky.PIXEL**2 / sky.BEAM_AREA),
        ("MJy/sr", 1e-9 * 206264.8**2 / sky.BEAM_AREA),
        ("mJy/arcsec**2", 1 / sky.BEAM_AREA),
        ("1e-20 Jy/beam", 1e17),
    ],
)
def test_flux_units(unit, per_millijansky_per_beam, path, plain):
    catalog = as_read(in_unit(path, unit, per_millijansky_per_beam))
    assert catalog["flux"].unit == "mJy"
    assert_true_sky(catalog, plain)


@pytest.mark.parametrize(("unit", "written"), [("K", "K"), ("pW", "pW"), ("uK_CMB", "uK")])
def test_other_units_stay_as_they_are(unit, written, path, plain):
    catalog = as_read(standard(path, BUNIT=unit))
    assert catalog["flux"].unit == written
    assert_true_sky(catalog, plain)


@pytest.mark.parametrize(
    ("unit", "factor", "written"),
    [("1e-20 Jy/pix", 1e17 * sky.PIXEL**2 / sky.BEAM_AREA, "mJy"), ("uK_CMB", 1, "uK")],
)
def test_the_unit_reaches_the_catalog(unit, factor, written, path, reference):
    catalog = catalog_of(in_unit(path, unit, factor))
    assert catalog["flux"].unit == written
    assert_true_sky(catalog, reference)


@pytest.mark.parametrize(
    ("standard_form", "spellings"),
    [
        ("mJy/beam", "MJY/BEAM|mjy/beam|mJy beam^-1|mJy.beam**-1|milliJansky per beam|mJy/bm|mJy"),
        ("uJy/pixel", "µJy/pixel|μJy/px|microJy/Pixel|UJY/PIX|muJy pix-1"),
        ("MJy/sr", "MJY/SR|MJy sr-1|MJy / steradian|MJy sr^{-1}"),
        ("Jy/arcsec2", "Jy/arcsec^2|JY/ARCSEC**2|Jy arcsec-2|Jy/arcsec²|Jy/sq arcsec"),
    ],
)
def test_spellings(standard_form, spellings):
    assert {parse_unit(text).fits for text in spellings.split("|")} == {standard_form}


def test_realizations_in_another_unit(path):
    write(
        path,
        image(SIGNAL, "SIGNAL", **SIGNAL_CARDS),
        image(WEIGHT, "COVERAGE"),
        image(NOISE / 1e3, "NOISE", BUNIT="Jy/beam"),
    )
    assert_read_as_plain(path)


@pytest.mark.parametrize("option", ["--kernel", "--beam"])
@pytest.mark.parametrize(
    ("size", "pixel", "shift", "holes"),
    [
        (101, 1.0, (0, 0), 0),
        (21, 4.0, (0, 0), 0),
        (40, 3.0, (0, 0), 0),
        (41, 3.0, (6.3, -4.6), 0),
        (41, 3.0, (0, 0), 1),
    ],
)
def test_kernels_on_other_grids(size, pixel, shift, holes, option, path, plain):
    stamp = sky.kernel(size, pixel, shift)
    if holes:
        stamp[:4] = stamp[20, 21] = stamp[24, 17] = np.nan
    cards = header(size, CDELT1=-pixel / 3600, CDELT2=pixel / 3600)
    other = write(path.with_name("stamp.fits"), image(stamp, "", cards, fits.PrimaryHDU))
    assert_true_sky(as_read(standard(path, BMAJ=0.0), option, other), plain)


@pytest.mark.parametrize("in_map_units", [False, True])
def test_a_kernel_for_a_map_per_pixel(in_map_units, path, plain):
    factor = sky.PIXEL**2 / sky.BEAM_AREA
    standard(path, factor * SIGNAL, WEIGHT, factor * NOISE, BUNIT="mJy/pixel")
    fits.append(
        path, sky.kernel() * (factor if in_map_units else 1), fits.Header({"EXTNAME": "KERNEL"})
    )
    assert_true_sky(as_read(path), plain)


def test_a_header_beam_in_arcsec_is_noticed(path, plain):
    catalog = as_read(standard(path, BMAJ=FWHM))
    assert "only makes sense in arcsec" in catalog.meta["log"]
    assert_true_sky(catalog, plain)


def test_awkward_paths(tmp_path):
    folder = tmp_path / "donné es [v2]"
    folder.mkdir()
    source = standard(folder / "l'étoile [1].fits", realizations=None)
    for number, plane in enumerate(NOISE):
        fits.writeto(folder / f"bruit [{number}].fits", plane)
    assert_read_as_plain(source, "--noise", folder / "bruit*.fits", "--coverage", f"{source}[2]")


@pytest.mark.slow
@pytest.mark.long
def test_two_thousand_files_under_a_low_open_file_limit(path):
    standard(path, realizations=None)
    head = fits.PrimaryHDU(SIGNAL.astype("f4")).header.tostring().encode()
    for number in range(2000):
        path.with_name(f"n{number}.fits").write_bytes(
            head + sky.noise(number + 1).astype(">f4").tobytes()
        )
    arguments = [
        "run",
        "map.fits",
        "--noise",
        "n*.fits",
        "--threshold",
        "8",
        "--no-plots",
        "-o",
        "out",
    ]
    subprocess.run(
        [*PROGRAM, *arguments], cwd=path.parent, check=True, capture_output=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256)),
    )  # fmt: skip
    assert fits.getval(path.parent / "out/catalog.fits", "NREAL") == 2000
    assert_true_sky(read_table(path.parent / "out/catalog.fits"))


@pytest.mark.parametrize(
    ("text", "millijansky", "arcsec2"),
    [
        ("beam-1 Jy", 1e3, None),
        ("10**-3 Jy/beam", 1, None),
        ("W m-2 Hz-1 sr-1", 1e29, 206264.8**2),
        ("erg/(s cm2 Hz arcsec2)", 1e26, 1),
        ("nJy mas**(-2)", 1e-6, 1e-6),
        ("pixel-1 kJy", 1e6, 9),
        ("??Jy/beam", 1e-3, None),
    ],
)
def test_any_legal_unit_of_flux_is_converted(text, millijansky, arcsec2):
    unit = parse_unit(text)
    assert (unit.millijansky, unit.area(9)) == pytest.approx((millijansky, arcsec2))


@pytest.mark.parametrize("spelling", ["PC00{}00{}", "PC0{}_0{}", "CD00{}00{}"])
def test_old_spellings_of_a_matrix_that_holds_zeros(spelling, path):
    matrix = {(1, 1): 0.0, (1, 2): 1.0, (2, 1): -1.0, (2, 2): 0.0}
    signal = sky.sky_through(header(**{f"PC{i}_{j}": v for (i, j), v in matrix.items()}))
    steps = {1: -_STEP, 2: _STEP} if spelling.startswith("CD") else {1: 1, 2: 1}
    cards = header(**{spelling.format(i, j): v * steps[i] for (i, j), v in matrix.items()})
    assert_true_sky(as_read(standard(path, signal + sky.noise(0), cards=cards)))


def test_zip(path):
    with zipfile.ZipFile(
        packed := path.with_suffix(".fits.zip"), "w", zipfile.ZIP_DEFLATED
    ) as file:
        file.write(standard(path), path.name)
    assert_read_as_plain(packed)


def test_unsigned_64_bit_integers(path, plain):
    counts = np.where(OBSERVED, np.rint(100 * SIGNAL + 5000), 0).astype("u8")
    assert_true_sky(
        as_read(standard(path, counts, WEIGHT, 100 * NOISE, BUNIT="10**-5 Jy/beam")), plain
    )


def test_a_stale_card_after_the_end_of_a_header_is_ignored(path):
    raw = standard(path).read_bytes()
    end = raw.index(b"END".ljust(80), raw.index(b"XTENSION")) + 80
    path.write_bytes(raw[:end] + b"BSCALE  =                  2.0".ljust(80) + raw[end + 80 :])
    assert_read_as_plain(path)
