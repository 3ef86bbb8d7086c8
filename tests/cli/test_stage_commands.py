import re
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from aztecfilt.cli.main import cli
from aztecfilt.noise.evidence import Evidence
from aztecfilt.reduction.bright_fit import BrightFit
from tests.io.sky import header
from tests.library.tools import nearest
from tests.support import command, plane, read_table, run

PRODUCTS = ["psd.fits", "psf.fits", "filtered.fits", "calibrated.fits", "catalog.fits"]


@pytest.mark.parametrize("realizations", [0, 12])
def test_the_five_commands_give_the_same_values_as_run(realizations, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mock = "--size 170 --fwhm 11 --coverage rough --sources 15 --min-flux 9"
    command("simulate", *mock.split(), "--realizations", realizations, "-o", ".")
    command("run", "field.fits", "--no-plots", "--threads", 2, "-o", "all")
    for line in (
        "psd field.fits -o psd.fits",
        "psf field.fits -o psf.fits",
        "filter field.fits --psd psd.fits --psf psf.fits -o filtered.fits",
        "calibrate filtered.fits -o calibrated.fits",
        "findsources calibrated.fits -o catalog.fits",
    ):
        command(*line.split(), "--threads", 1)
    assert len(read_table("catalog.fits")) > 3
    for name in PRODUCTS:
        with fits.open(name) as chained, fits.open(f"all/{name}") as together:
            assert [hdu.name for hdu in chained] == [hdu.name for hdu in together]
            for first, second in zip(chained[1:], together[1:], strict=True):
                assert first.data.tobytes() == second.data.tobytes(), f"{name}[{first.name}]"


def test_psf_refuses_a_blank_map_but_measures_no_noise(small_field, tmp_path, monkeypatch):
    monkeypatch.setattr(Evidence, "of", None)
    command("psf", small_field, "-o", tmp_path / "psf.fits")
    fits.writeto(blank := tmp_path / "blank.fits", np.full((50, 50), np.nan), header(50))
    outcome = command("psf", blank, "--fwhm", 12, "-o", tmp_path / "none.fits", status=1)
    assert "no finite pixels" in outcome.err


def test_the_catalog_matches_the_truth_on_the_sky(small_field):
    catalog, truth = (read_table(small_field.with_name(n)) for n in ("catalog.fits", "truth.fits"))
    bright = catalog[catalog["snr"] > 8]
    distance, true = nearest(truth, bright["x"], bright["y"])
    sky = WCS(fits.getheader(small_field, "SIGNAL")).pixel_to_world(bright["x"], bright["y"])
    assert len(bright) >= 5 and distance.max() < 1
    assert (np.diff(catalog["snr"]) <= 0).all() and catalog["flux"].unit == "mJy"
    assert (np.abs(bright["flux"] - true["flux"]) < 4 * bright["flux_err"]).all()
    np.testing.assert_allclose(
        [bright["ra"], bright["dec"]], [sky.ra.deg, sky.dec.deg], atol=1e-9, rtol=0
    )
    digits = sky[0].to_string("hmsdms", sep="", precision=5).split()
    assert bright["name"][0] == f"J{digits[0][:8]}{digits[1][:7]}"


def test_pixels_without_an_estimate_are_nan_with_zero_coverage(small_field):
    unobserved = plane(small_field, "COVERAGE") == 0
    for name in ("filtered.fits", "calibrated.fits"):
        signal, coverage, snr = (
            plane(small_field.with_name(name), n) for n in ("SIGNAL", "COVERAGE", "SNR")
        )
        np.testing.assert_array_equal(np.isnan(signal), unobserved)
        np.testing.assert_array_equal(coverage == 0, unobserved)
        np.testing.assert_allclose(snr, signal * np.sqrt(coverage), rtol=1e-5)


def test_a_flag_beats_the_config_which_beats_the_default(small_field, tmp_path):
    (tmp_path / "c.toml").write_text("[findsources]\nthreshold = 20\nmin-coverage = 0.8\n")
    catalog = run(small_field, tmp_path, "--config", tmp_path / "c.toml", "--threshold", 6)
    assert 6 <= catalog["snr"].min() < 20 and catalog["coverage"].min() >= 0.8
    assert fits.getval(tmp_path / "catalog.fits", "S_MINCOV") == 0.8


def test_no_sources_is_a_result_and_quiet_is_silent(small_field, tmp_path):
    source, target = small_field.with_name("calibrated.fits"), tmp_path / "none.fits"
    outcome = command("findsources", source, "--threshold", 1000, "-q", "-o", target)
    assert (outcome.out, outcome.err, len(read_table(target))) == ("", "", 0)


@pytest.mark.parametrize("suffix", ["ecsv", "csv", "vot"])
def test_other_formats_hold_the_same_numbers(suffix, small_field, tmp_path):
    target = tmp_path / f"catalog.{suffix}"
    command("findsources", small_field.with_name("calibrated.fits"), "-o", target)
    expected, written = read_table(small_field.with_name("catalog.fits")), Table.read(target)
    assert written.colnames == expected.colnames
    for name in ("ra", "flux", "snr", "flags"):
        np.testing.assert_allclose(written[name], expected[name], rtol=1e-12)


def test_help_imports_neither_numpy_nor_astropy():
    code = (
        "import sys; from aztecfilt.cli.main import cli\n"
        "for name in ('', *cli.commands): cli.main([*name.split(), '--help'], "
        "standalone_mode=False)\n"
        "sys.exit(bool({'numpy', 'astropy'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0
    assert done.stdout.count("Example") == done.stdout.count("Usage:") > 7


def test_a_stage_loads_only_what_it_uses_and_the_rest_still_works(small_field, tmp_path):
    code = (
        "import gc, sys; from aztecfilt.cli.main import main\n"
        "try: main()\n"
        "finally:\n"
        "    print({'matplotlib', 'numpy.f2py', 'numpy.testing', 'radio_beam'} & {*sys.modules})\n"
        "    import numpy; numpy.testing.assert_equal(gc.isenabled(), True)"
    )
    arguments = ["psf", small_field, "-q", "-o", tmp_path / "psf.fits"]
    assert subprocess.check_output([sys.executable, "-c", code, *arguments]) == b"set()\n"


def test_bright_sources_are_searched_for_once_and_only_in_their_own_map(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mock = "--size 128 --fwhm 11 --realizations 0 --sources 8 --min-flux 40 --max-flux 90"
    for name, seed in (("a", 1), ("b", 2)):
        command("simulate", *mock.split(), "--seed", seed, "-o", name)
    command("psd", "a/field.fits", "-o", "psd.fits")
    searches, search = [], BrightFit.search
    monkeypatch.setattr(BrightFit, "search", lambda fit: searches.append(search(fit)))
    for name, count in (("a", 0), ("b", 1)):
        command("filter", f"{name}/field.fits", "--psd", "psd.fits", "-o", f"{name}/out.fits")
        truth, bright = (
            read_table(f"{name}/truth.fits"),
            Table.read(f"{name}/out.fits", hdu="BRIGHT"),
        )
        assert len(searches) == count
        assert np.median(nearest(bright, truth["x"], truth["y"])[0]) < 0.3


def test_help_lists_every_command_and_option_once_with_run_first():
    listed = re.findall(r"^  ([a-z]+)  ", command("--help").out, re.M)
    assert listed[0] == "run" and sorted(listed) == sorted(cli.commands)
    for name, each in cli.commands.items():
        flags = re.findall(r"^  (?:-\w, )?(--[a-z-]+)", command(name, "--help").out, re.M)
        assert sorted(flags) == sorted(
            ["--help", *(p.opts[-1] for p in each.params if p.opts[0][0] == "-")]
        )


def test_a_run_logs_five_lines_and_keeps_the_rest_for_verbose(small_field, tmp_path):
    outcome = command("run", small_field, "-o", tmp_path)
    heads = [line.split(":")[0] for line in outcome.err.splitlines()]
    assert heads == ["read", "beam", "depth", "verdict", "report"]
    assert str(small_field.parent) not in outcome.err and "secure" in outcome.out
    assert "η" in command("run", small_field, "--no-plots", "--overwrite", "-v", "-o", tmp_path).err
