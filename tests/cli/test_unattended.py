"""Signals, full disks, rival runs and bare environments."""

import multiprocessing
import os
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from aztecfilt.io.outputs import Outputs
from tests.support import PROGRAM, command, read_table, run

PRODUCTS = {"psd.fits", "psf.fits", "filtered.fits", "calibrated.fits", "catalog.fits"}


def start(field, folder, *options, **how):
    arguments = [*PROGRAM, "run", field, "-o", folder, *options]
    return subprocess.Popen(
        arguments, **{"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True, **how}
    )


def finish(process):
    return process.communicate()[1], process.returncode


def wait_for_work(process, folder):
    while not any(folder.glob(".*psd.fits*")) and process.poll() is None:
        time.sleep(0.002)


def assert_same_catalog(folder, field):
    expected = read_table(field.with_name("catalog.fits"))
    assert read_table(folder / "catalog.fits").as_array().tobytes() == expected.as_array().tobytes()


@pytest.mark.slow
@pytest.mark.long
def test_killed_at_random_moments(small_field, tmp_path):
    # Forked from a server that has done the imports, which would be most of each run.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["tests.support", "aztecfilt.commands.stages"])

    def begun(folder):
        process = context.Process(target=run, args=(small_field, folder))
        process.start()
        while process.is_alive() and not any(folder.glob(".*psd.fits*")):
            time.sleep(0.005)
        return process

    process, began = begun(tmp_path / "timed"), time.monotonic()
    process.join()
    folder, leftovers = tmp_path / "out", 0
    for delay in np.random.default_rng(0).uniform(0, time.monotonic() - began, 20):
        for part in folder.glob(".*psd.fits*"):
            part.unlink()  # So that its return marks the start of the work.
        process = begun(folder)
        time.sleep(delay)
        process.kill()
        process.join()
        leftovers += any(folder.glob(".*"))
        for path in folder.glob("[!.]*"):
            with fits.open(path) as hdus, fits.open(small_field.with_name(path.name)) as whole:
                assert [hdu.verify_checksum() for hdu in hdus] == [1] * len(whole)
    (folder / ".older.fits.aztecfilt-part").touch()
    command("run", small_field, "--no-plots", "--overwrite", "-o", folder)
    assert leftovers and {path.name for path in folder.iterdir()} == PRODUCTS
    assert_same_catalog(folder, small_field)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_cleans_up(number, status, small_field, tmp_path):
    process = start(small_field, tmp_path / "out")
    wait_for_work(process, tmp_path / "out")
    process.send_signal(number)
    log, code = finish(process)
    assert (code, list(tmp_path.iterdir())) == (status, []) and "Traceback" not in log


def test_a_full_disk_keeps_the_old_products(small_field, tmp_path):
    (tmp_path / "catalog.fits").write_text("old")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, 500_000))

    log, code = finish(start(small_field, tmp_path, "--overwrite", "-q", preexec_fn=limit))
    assert code == 1 and "free some space" in log and log.count("\n") == 1
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("catalog.fits", "old")
    ]


def test_nothing_is_overwritten_unasked_and_an_input_never(small_field, tmp_path):
    (tmp_path / "psf.fits").write_text("mine")
    assert "--overwrite" in command("run", small_field, "-o", tmp_path, status=1).err
    source = shutil.copy(small_field, tmp_path / "map.fits")
    (tmp_path / "link.fits").symlink_to(source)
    outcome = command("filter", tmp_path / "link.fits", "--overwrite", "-o", source, status=1)
    assert "is an input" in outcome.err
    assert source.read_bytes() == small_field.read_bytes()
    assert (tmp_path / "psf.fits").read_text() == "mine"


@pytest.mark.parametrize("target", ["missing/out.fits", "file/out.fits"])
def test_the_folder_is_checked_before_the_work(target, small_field, tmp_path):
    (tmp_path / "file").touch()
    log = command("filter", small_field, "-o", tmp_path / target, status=1).err
    assert "change -o" in log and "PSD" not in log


def test_a_second_run_into_a_folder_is_turned_away(small_field, tmp_path):
    with Outputs([tmp_path / "catalog.fits"], [], overwrite=True) as outputs:
        log, code = finish(start(small_field, tmp_path, "--overwrite"))
        outputs.write(tmp_path / "catalog.fits", b"first")
    assert code == 1 and "another run is writing" in log
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [
        ("catalog.fits", b"first")
    ]


def test_no_home_no_display_no_cache_and_a_closed_pipe(small_field, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    bare = {"LC_ALL": "C", "XDG_CACHE_HOME": os.devnull, "XDG_CONFIG_HOME": os.devnull}
    log, code = finish(start(small_field, tmp_path, env=bare, stdout=writer))
    os.close(writer)
    assert code == 0 and "warning" not in log.lower() and "Matplotlib" not in log
    assert (tmp_path / "catalog.png").stat().st_size > 10_000
    # Without the environment, BLAS may pick another kernel, which rounds differently.
    found, expected = (read_table(d / "catalog.fits") for d in (tmp_path, small_field.parent))
    np.testing.assert_allclose(found["flux"], expected["flux"], rtol=1e-3)


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="one CPU draws its own figures")
def test_the_process_that_draws_ends_with_a_killed_run(small_field, tmp_path):
    process = start(small_field, tmp_path / "out")
    wait_for_work(process, tmp_path / "out")
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    assert not children.exists() or children.read_text().split()
    process.kill()
    # The pipe of its log closes only when the child, which shares it, has ended too.
    assert finish(process)[1] == -signal.SIGKILL


@pytest.mark.skipif(os.geteuid() == 0 and not shutil.which("setpriv"), reason="root reads anything")
def test_a_home_folder_that_cannot_be_read_stops_no_run(small_field, tmp_path):
    (tmp_path / "home").mkdir(mode=0)
    # Without these two capabilities, root is bound by permissions as any user is.
    bound = (
        ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    )
    done = subprocess.run(
        [*bound, *PROGRAM, "psf", small_field, "--plots", "-q", "-o", tmp_path / "psf.fits"],
        env=os.environ | {"HOME": str(tmp_path / "home")},
        capture_output=True,
        text=True,
    )
    (tmp_path / "home").rmdir()
    if "setpriv" in done.stderr:
        pytest.skip("root cannot give up its capabilities here")
    assert (done.returncode, done.stderr) == (0, "")
    assert (tmp_path / "psf.png").exists()
