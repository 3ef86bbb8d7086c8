"""The less usual forms of each pipeline's files, written from its source around the mock sky."""

import tarfile

import numpy as np
import pytest
from astropy.io import fits
from scipy.io import netcdf_file

from tests.io import sky
from tests.io.instruments.test_layouts import GIVE_BEAM, ZEROED, act, aztec, primary
from tests.io.reading import as_read
from tests.io.sky import (
    FLUXES,
    FWHM,
    NOISE,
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
from tests.support import command


@pytest.mark.parametrize(
    ("cards", "area"),
    [
        ({"FILTER": "850", "FCF": 2340, "DATE": "2023-01-01"}, 229.5),
        ({"FILTER": "850", "FCF": 2250}, 233),
        ({"FILTER": "850", "FCF": 2.13}, 242),
        ({"FILTER": "850", "FCF": 2070}, 239),
        ({"FILTER": "850", "DATE-OBS": "2017-03-01", "DATE": "2024-01-01"}, 242),
        ({"FILTER": "450", "FCF": 4610}, 115),
        ({"FILTER": "450", "FCF": 3870}, 122),
        ({"FILTER": "450"}, 104.2),
    ],
)
def test_scuba2s_area_follows_its_calibration(cards, area, path):
    write(path, primary(SIGNAL, INSTRUME="SCUBA-2", BUNIT="mJy/arcsec**2", **cards))
    command("psf", path, "-o", path.with_name("psf.fits"))
    assert fits.getval(path.with_name("psf.fits"), "BEAMAREA", "PSF") == pytest.approx(
        area, rel=0.003
    )


def help_map(path):
    signal, mask = (
        sky.sky_through(header(), 24.9, 24.9) + sky.noise(0),
        np.zeros(SIGNAL.shape, "i2"),
    )
    signal[:20, -12:] += 5e3 * sky.kernel(20)[:, :12]
    mask[:20, -12:] = 1
    planes = {"IMAGE": signal, "ERROR": SIGMA, "MASK": mask, "MFILT": signal}
    hdus = (image(data, name, BUNIT="mJy / beam") for name, data in planes.items())
    return write(path, *hdus, TELESCOP="Herschel", FILTER="SPIRE-350")


def test_a_help_map_gives_its_band_and_its_mask(path):
    catalog = as_read(help_map(path))
    assert_true_sky(catalog)
    assert "warning" not in catalog.meta["log"]


@pytest.mark.parametrize(
    ("name", "cards", "filtered"),
    [
        ("MFILT", {}, True),
        ("filtered_signal", {}, True),
        ("SCI", {"PRODUCT": "Matched-filtered"}, True),
        ("SCI", {"HISTORY": "picard SCUBA2_MATCHED_FILTER"}, True),
        ("unfiltered", {"FILTER": "850", "HISTORY": "time streams were high-pass filtered"}, False),
    ],
)
def test_a_filtered_map_is_known_by_its_header(name, cards, filtered, path):
    write(path, image(SIGNAL, name, **cards))
    log = command("psf", path, *GIVE_BEAM, "-o", path.with_name("psf.fits")).err
    assert ("is already filtered" in log) == filtered


@pytest.mark.parametrize("by_flag", [False, True])
@pytest.mark.parametrize(("group", "stokes"), [("", "Q"), ("nw_11_", "I")])
def test_citlalis_planes_pair_by_suffix(group, stokes, by_flag, tmp_path):
    band, cards = group + stokes, {"INSTRUME": "TolTEC", "BUNIT": "mJy/beam"}
    wrong = [image(np.nan_to_num(NOISE[0]), f"{kind}_I") for kind in ("signal", "weight", "kernel")]
    right = {"signal": 0.8 * ZEROED, "weight": WEIGHT, "kernel": 0.8 * sky.kernel(120)}
    source = tmp_path / "a1100_citlali.fits"
    write(source, *wrong, *(image(v, f"{k}_{band}") for k, v in right.items()), **cards)
    noise = [image(0.8 * plane, f"signal_{group}{n}_{stokes}") for n, plane in enumerate(NOISE)]
    write(tmp_path / "a1100_noise_citlali.fits", image(99 * NOISE[0], "signal_0_I"), *noise)
    named = tmp_path / f"{source.name}[signal_{band}]"
    catalog = as_read(source, "--band", band) if by_flag else as_read(named)
    assert_true_sky(catalog)
    assert catalog.meta["NREAL"] == 4
    assert catalog.meta["INWEIGHT"].upper().endswith(f"{band}]".upper())


def test_an_old_nika2_file_names_its_band_only_in_its_name(tmp_path):
    planes = image(SIGNAL, "Brightness", UNIT="mJy/beam"), image(SIGMA, "Stddev")
    source = write(tmp_path / "MAPS_2mm_field.fits", *planes, FWHM_260=9.0, FWHM_150=FWHM)
    catalog = as_read(source)
    assert_true_sky(catalog)
    assert "warning" not in catalog.meta["log"]
    renamed = source.rename(tmp_path / "field.fits")
    assert "names no beam" in command("psf", renamed, "-o", tmp_path / "p.fits", status=1).err


def test_acts_source_free_map_shares_the_weights(tmp_path):
    catalog = as_read(act(tmp_path).rename(tmp_path / "f150_map_srcfree.fits"), *GIVE_BEAM)
    assert "f150_ivar" in catalog.meta["INWEIGHT"]


def test_a_coadds_noise_files_are_not_one_observations(tmp_path):
    coadd = aztec(tmp_path)
    for kind in ("weight", "psf"):
        (tmp_path / f"obs7_{kind}_unfilt.fits").symlink_to(tmp_path / f"deep_{kind}_unfilt.fits")
    noisier = fits.getdata(coadd) + 0.93e-3 * np.nan_to_num(sky.noise(9))
    fits.writeto(tmp_path / "obs7_signal_unfilt.fits", noisier, fits.getheader(coadd))
    assert as_read(tmp_path / "obs7_signal_unfilt.fits").meta["NREAL"] == 0


def netcdf(path, planes, **attributes):
    """Rows run east and columns north. The mock sky's reference lies between four pixels."""
    with netcdf_file(path, "w") as file:
        centre = {"MasterGrid[0]": sky.CENTRE.ra.rad, "MasterGrid[1]": sky.CENTRE.dec.rad}
        for name, value in {"pixelSize": np.float64(sky.PIXEL), **centre, **attributes}.items():
            setattr(file, name, value)
        for axis, name in (("nrows", "rowCoordsPhys"), ("ncols", "colCoordsPhys")):
            file.createDimension(axis, sky.SIZE)
            edges = np.radians((np.arange(sky.SIZE) - sky.SIZE / 2) * sky.PIXEL / 3600)
            file.createVariable(name, "d", (axis,))[:] = edges
        for name, values in planes.items():
            file.createVariable(name, "d", ("nrows", "ncols"))[:] = np.nan_to_num(values).T[::-1]
    return path


NATIVE = {"signal": 0.9e-3 * SIGNAL, "weight": WEIGHT, "kernel": 0.9 * sky.kernel(120)}


def test_aztecs_netcdf_coadd_and_observation_each_have_their_own_realizations(tmp_path):
    for n, plane in enumerate(NOISE):
        planes = {"noise": 0.9e-3 * plane, "weight": WEIGHT}
        netcdf(tmp_path / f"noise{n}.nc", planes, dataFile="/elsewhere/coadd.nc")
    own = {f"noise{n + 1}": 0.9e-3 * NOISE[n] for n in range(2)}
    for name, more, count in (("coadd", {}, 4), ("night", own, 2), ("bare", {}, 0)):
        source = netcdf(tmp_path / f"{name}.nc", NATIVE | more | {"filteredSignal": SIGNAL})
        catalog = as_read(source)
        assert_true_sky(catalog)
        assert "warning" not in catalog.meta["log"]
        assert catalog.meta["NREAL"] == count


def test_an_aztec_pointing_map_has_offsets(tmp_path):
    catalog = catalog_of(netcdf(tmp_path / "pointing.nc", NATIVE, azelMap=1))
    assert catalog["flux"][0] == pytest.approx(FLUXES[0], rel=0.01)
    assert (catalog["azoffset"][1], catalog["eloffset"][1]) == pytest.approx((70, 60), abs=0.3)


def test_a_cut_netcdf_file_and_a_tar_archive_say_what_to_do(path):
    whole = netcdf(path.with_name("map.nc"), NATIVE)
    whole.write_bytes(whole.read_bytes()[:50_000])
    with tarfile.open(packed := path.with_suffix(".tar.gz"), "w:gz") as archive:
        archive.add(standard(path), "map.fits")
    for source, words in ((whole, "is truncated"), (packed, "unpack it")):
        assert words in command("run", source, "-o", path.parent / "out", status=1).err
