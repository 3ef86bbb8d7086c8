"""A map worked in tiles, from scratch files, gives what the whole map gives."""

import numpy as np
import pytest
from astropy.io import fits

from aztecfilt import AztecfiltError
from aztecfilt.detection.windows import window_margin
from aztecfilt.filtering.kernels import make_kernels
from aztecfilt.io.products.mock_files import write_field
from aztecfilt.model.geometry import BeamShape, PixelGrid
from aztecfilt.model.records import Field, Psf
from aztecfilt.model.settings import Settings
from aztecfilt.pipeline.reduction import Reduction
from aztecfilt.runtime import machine, startup, workspace
from aztecfilt.runtime.planes import split
from aztecfilt.runtime.workspace import Workspace
from tests.library.sky import SkyField
from tests.library.tools import K, gaussian, mock, nearest, radial_noise
from tests.support import command, plane, run

SIZE = 420
SEAMS = np.array([[139.5, 279.5, 209.5, 139.5], [200.0, 139.5, 279.6, 279.5]])


# Nine tiles have one that is wholly inland. Sources lie on the seams of both splits.
@pytest.mark.parametrize(
    ("realizations", "coverage", "side"), [(4, "rough", 210), (0, "smooth", 140)]
)
def test_tiled_and_whole_runs_agree(realizations, coverage, side, tmp_path, monkeypatch):
    field = mock(
        size=SIZE, fwhm=10, coverage=coverage, sources=80, min_flux=15, realizations=realizations
    )
    field.signal[...] += field.sky(*SEAMS, np.full(4, 60.0))
    with (tmp_path / "field.fits").open("wb") as file:
        write_field(file.fileno(), field, Workspace(1))
    whole = run(
        tmp_path / "field.fits", tmp_path / "whole", "--threshold", 5, "--min-coverage", 0.05
    )
    for kind in ("tiles", "wide_tiles"):
        monkeypatch.setattr(Workspace, kind, lambda self, shape, *more: split(shape, side))
    monkeypatch.setattr(workspace, "_BYTES_OF_PLANES", 10**9)
    tiled = run(
        tmp_path / "field.fits", tmp_path / "tiled", "--threshold", 5, "--min-coverage", 0.05
    )

    def both(product, name):
        return (plane(tmp_path / folder / product, name) for folder in ("whole", "tiled"))

    trusted = plane(tmp_path / "whole/filtered.fits", "FRACTION") > 0.05
    for product, tolerance in (("filtered.fits", 1e-3), ("calibrated.fits", 4e-3)):
        np.testing.assert_allclose(*(c[trusted] for c in both(product, "COVERAGE")), rtol=tolerance)
        np.testing.assert_allclose(
            *(s[trusted] for s in both(product, "SNR")), rtol=tolerance, atol=0.01
        )
    if realizations:
        np.testing.assert_allclose(
            *(n[:, trusted] for n in both("filtered.fits", "NOISE")), rtol=1e-3, atol=0.01
        )
    with fits.open(tmp_path / "tiled/filtered.fits") as hdus:
        assert all(hdu.verify_checksum() == 1 for hdu in hdus)
    distance, match = nearest(tiled, whole["x"], whole["y"])
    assert len(tiled) == len(whole) > 20 and distance.max() < 0.02
    assert (np.abs(match["flux"] - whole["flux"]) < 0.05 * whole["flux_err"]).all()
    assert nearest(tiled, *SEAMS)[0].max() < 1


def test_tiles_agree_where_the_filter_has_several_levels(monkeypatch):
    field = SkyField("confusion", "smooth", size=300, scatter=0.1)
    whole = field.analyse(2)
    monkeypatch.setattr(Workspace, "tiles", lambda self, shape, *more: split(shape, 150))
    np.testing.assert_allclose(field.analyse(2).snr, whole.snr, rtol=0.01, atol=0.02)


def test_a_wide_band_of_realizations_is_the_same_in_parts(small_field, tmp_path, monkeypatch):
    monkeypatch.setattr(workspace, "_fastest_side", lambda margin: 60)
    monkeypatch.setattr(Workspace, "tiles", lambda self, shape, *more: split(shape, 160))
    command("filter", small_field, "-o", tmp_path / "parts.fits")
    whole = plane(small_field.with_name("filtered.fits"), "NOISE")
    np.testing.assert_allclose(
        plane(tmp_path / "parts.fits", "NOISE"), whole, rtol=1e-3, atol=1e-4 * np.nanstd(whole)
    )


def test_tiles_shrink_with_the_memory_allowed():
    counts = [len(Workspace(2, memory).tiles((3000, 2000), 60)) for memory in (10**10, 3 * 10**8)]
    assert counts[0] < counts[1]


def test_wide_tiles_have_whole_rows_where_there_is_room_and_cover_the_map_once():
    for memory, widths in ((2 * 10**9, {8000}), (4 * 10**8, set(range(1000)))):
        tiles, times = (
            Workspace(2, memory).wide_tiles((3000, 8000), 100),
            np.zeros((3000, 8000), "i1"),
        )
        for tile in tiles:
            times[tile.slices] += 1
        assert len(tiles) > 1 and {tile.shape[1] for tile in tiles} <= widths and (times == 1).all()


def test_a_budget_too_small_for_one_tile_says_what_would_do(small_field, tmp_path):
    arguments = ["filter", small_field, "-o", tmp_path / "out.fits", "--max-memory"]
    message = command(*arguments, "20MB", status=1).err
    assert "too small for one tile" in message and not list(tmp_path.iterdir())
    command(*arguments, message.split("--max-memory ")[1].split()[0])


def test_the_first_limit_that_is_suggested_serves_the_later_stages_too():
    # The search needs far wider margins than the noise does, under a beam of 25 pixels.
    shape, beam = (900, 900), BeamShape(113 * np.eye(2))
    psf = Psf(gaussian((151, 151), 75, 75, beam.fwhm), beam, 1.0, "test")
    field = Field("map", np.ones(shape), None, PixelGrid.square(1))
    with pytest.raises(AztecfiltError, match="too small for one tile") as caught:
        Reduction(field, Settings(), Workspace(2, 300_000_000), psf).observation  # noqa: B018
    enough = int(str(caught.value).split("--max-memory ")[1].split("MB")[0]) * 10**6
    kernels = make_kernels(psf, radial_noise(np.ones(shape), 1 + (0.1 / (K + 1e-4)) ** 3))
    assert Workspace(2, enough).tiles(shape, window_margin(kernels))


def test_a_limit_that_a_blend_of_filters_cannot_keep_is_told_once_and_the_remedy_holds(caplog):
    workspace = Workspace(2, 300_000_000)
    for _ in range(2):
        assert workspace.tiles((900, 900), 80, load=8)
    (message,) = caplog.messages
    assert "may be exceeded" in message
    enough = int(message.split("--max-memory ")[1].split("MB")[0])
    Workspace(2, enough * 10**6).tiles((900, 900), 80, load=8)
    assert caplog.messages == [message]


@pytest.mark.parametrize(("limit", "warns"), [(300, True), (350, False)])
def test_a_limit_too_low_to_measure_a_large_map_is_told_at_the_start(caplog, limit, warns):
    Workspace(2, limit * 10**6).check_room((4000, 4000), 768**2)
    assert ("--max-memory 350MB" in caplog.text) == warns


@pytest.mark.parametrize(("peak", "warns"), [(499, False), (620, True)])
def test_a_limit_that_was_passed_unforeseen_is_told_at_the_end(
    peak, warns, small_field, tmp_path, monkeypatch
):
    monkeypatch.setattr(startup, "is_ours", lambda: True)
    monkeypatch.setattr(machine, "reuse_freed_memory", lambda spare: None)
    monkeypatch.setattr(machine, "peak_memory", lambda: peak * 10**6)
    log = command("psf", small_field, "-o", tmp_path / "psf.fits", "--max-memory", "500MB").err
    assert ("limit of 500 MB is too low for this map, and was exceeded" in log) == warns
    assert not warns or int(log.split("--max-memory ")[1].split("MB")[0]) >= peak


def test_figures_that_have_no_room_are_told_of_once(small_field, tmp_path):
    log = command("run", small_field, "-o", tmp_path, "--max-memory", "380MB").err
    assert log.count("--max-memory 400MB") == 1
    assert (tmp_path / "catalog.fits").exists() and not list(tmp_path.glob("*.png"))


def test_control_group_limits_are_obeyed(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    files = {"own": "0::/job/step\n", "job/step/memory.max": "max", "job/memory.max": "600000000\n"}
    for name, text in (files | {"job/cpu.max": "100000 100000\n"}).items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")
    made = Workspace()
    assert (made.threads, made.memory) == (1, 300_000_000)
