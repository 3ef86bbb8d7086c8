import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from aztecfilt.io.outputs import try_lock
from tests.io.products.test_validity import assert_valid, assert_verified
from tests.support import PROGRAM, command, read_table

ROOT = Path(__file__).parents[2]
NAMES = [f"f{number}" for number in range(6)]


@pytest.fixture(scope="module")
def season(tmp_path_factory):
    """Six maps, a survey file, and the products of a plain batch in `expected`."""
    folder = tmp_path_factory.mktemp("season")
    (folder / "maps").mkdir()
    for seed, name in enumerate(NAMES):
        options = f"--size 100 --fwhm 10 --sources 6 --min-flux 10 --realizations 3 --seed {seed}"
        command("simulate", *options.split(), "--overwrite", "-o", folder / "mock")
        os.utime((folder / "mock/field.fits").rename(folder / f"maps/{name}.fits"), (1e9, 1e9))
    (folder / "survey.toml").write_text(
        '[defaults]\nthreshold = 4.0\n[[field]]\nmap = "maps/*.fits"\n'
    )
    command("batch", folder / "survey.toml", "--no-plots", "-o", folder / "expected")
    return folder


@pytest.fixture
def here(season, tmp_path, monkeypatch):
    shutil.copytree(season / "maps", tmp_path / "maps")
    shutil.copy(season / "survey.toml", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def batch(*options, status=0):
    return command("batch", "survey.toml", "--no-plots", "-o", "out", *options, status=status)


def background(*options):
    return subprocess.Popen(
        [*PROGRAM, "batch", "survey.toml", "--no-plots", "-q", "-o", "out", *options]
    )


def times():
    return {
        path.parent.name: path.stat().st_mtime_ns for path in Path("out").glob("*/catalog.fits")
    }


def redone(*options, status=0):
    before = times()
    batch(*options, status=status)
    return {name for name, changed in times().items() if before.get(name) != changed}


def assert_as_expected(season):
    found, expected = read_table("out/catalog.fits"), read_table(season / "expected/catalog.fits")
    assert found.as_array().tobytes() == expected.as_array().tobytes()


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None
        time.sleep(0.005)


def test_the_merged_catalog_is_that_of_single_runs(season, tmp_path):
    merged = read_table(season / "expected/catalog.fits")
    command("run", season / "maps/f2.fits", "--threshold", 4, "--no-plots", "-o", tmp_path)
    single = read_table(tmp_path / "catalog.fits")
    assert sorted(set(merged["field"])) == NAMES and merged.colnames[1:] == single.colnames
    np.testing.assert_array_equal(merged["flux"][merged["field"] == "f2"], single["flux"])
    assert_valid([season / "expected/catalog.fits"])
    assert_verified([season / "expected/catalog.fits"])


def test_one_bad_field_stops_no_other_and_only_what_changed_is_redone(here):
    Path("maps/bad.fits").write_bytes(Path("maps/f0.fits").read_bytes()[:9000])
    assert "bad.fits is truncated" in batch(status=1).err
    summary = Table.read("out/summary.ecsv")
    assert (
        list(summary["status"]) == ["failed", *["ok"] * 6] and "truncated" in summary["message"][0]
    )
    assert all(
        (summary[name][1:] > 0).all() for name in ("depth", "area", "eta", "d_error", "sources")
    )
    assert redone(status=1) == set()

    Path("maps/bad.fits").unlink()
    Path("maps/f0.fits").touch()
    shutil.copy("maps/f2.fits", "maps/f1.fits")
    Path("out/f3/psd.fits").unlink()
    with open("survey.toml", "a") as file:
        file.write('[[field]]\nmap = "maps/f4.fits"\nthreshold = 6\n')
    plan = batch("--dry-run").out.splitlines()
    reasons = [
        "up to date",
        "f1.fits changed",
        "up to date",
        "psd.fits is missing",
        "changed: threshold",
        "up to date",
    ]
    assert all(reason in line for reason, line in zip(reasons, plan, strict=True))
    assert redone("--threads", 1) == {"f1", "f3", "f4"}
    assert fits.getval("out/f4/catalog.fits", "S_THRESH") == 6


def test_a_file_still_being_copied_waits_for_the_next_run(here, season):
    whole = Path("maps/f5.fits").read_bytes()
    with open("maps/f5.fits", "wb", buffering=0) as file:
        file.write(whole[:9000])
        assert "f5.fits is still being written" in batch().err
        assert Table.read("out/summary.ecsv")["status"][-1] == "waiting"
        file.write(whole[9000:])
    assert redone() == {"f5"}
    assert_as_expected(season)


def test_a_second_batch_exits_at_once_and_foreign_files_are_safe(here):
    Path("out").mkdir()
    Path("out/catalog.fits").write_text("mine")
    assert "--overwrite" in batch(status=1).err
    lock = try_lock(Path("out/.aztecfilt-batch"))
    assert "another batch is running" in batch(status=1).err
    os.close(lock)
    assert Path("out/catalog.fits").read_text() == "mine" and not times()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "lists no fields"),
        ("threshold = 4", "under [defaults]"),
        ("[[fields]]\nmap = 'a'", "did you mean field"),
        ("[[field]]\nmaps = 'a'", "has no map"),
        ("[[field]]\nmap = 'a'\ntreshold = 3", "did you mean threshold"),
        ("[[field]]\nmap = ['a/x.fits', 'b/x.fits.gz']", "would share the folder x"),
        ("[[field]]\nmap = 'a'\nname = '../b'", "cannot name a field's folder"),
    ],
)
def test_a_wrong_survey_file(text, words, here):
    Path("survey.toml").write_text(text)
    assert words in batch(status=2).err and not Path("out").exists()


@pytest.mark.slow
@pytest.mark.long
def test_killed_with_two_jobs_it_resumes_to_the_same_products(here, season):
    process = background("--jobs", "2")
    wait_until(lambda: any(Path("out").glob("*/.batch.json")), process)
    process.kill()
    process.wait()
    assert len(times()) < len(NAMES)
    assert 0 < len(redone("--jobs", 2)) < len(NAMES)
    assert_as_expected(season)
    assert not list(Path("out").rglob("*-part"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_on_two_dask_workers_of_which_one_is_killed(here, season):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(here / "dask")}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        with cluster.get_client() as client:
            workers = list(client.run(os.getpid).values())
        process = background("--scheduler", cluster.scheduler_address)
        wait_until(lambda: len(list(Path("out").glob("*/.psd.fits*"))) == 2, process)
        os.kill(workers[0], 9)
        assert process.wait() == 0
    assert_as_expected(season)


def test_the_crontab_line_is_silent_unless_something_fails(here):
    line = re.search(
        r"^\d+ \d+ \* \* \* (.*)$", (ROOT / "docs/batch.md").read_text(), re.MULTILINE
    )[1]
    line = line.replace("/opt/aztecfilt/bin", str(Path(sys.executable).parent)).replace(
        "/data", str(here)
    )
    for name in NAMES[1:]:
        Path(f"maps/{name}.fits").unlink()

    def cron():
        arguments = ["env", "-i", "/bin/sh", "-c", line]
        return subprocess.run(
            arguments,
            capture_output=True,
            text=True,
            stdin=subprocess.DEVNULL,
            cwd="/",
            start_new_session=True,
        )

    done = cron()
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert 'href="./f0/report.html"' in Path("season/index.html").read_text()
    Path("maps/empty.fits").touch()
    os.utime("maps/empty.fits", (1e9, 1e9))
    done = cron()
    assert done.returncode == 1 and "empty.fits is empty" in done.stderr


@pytest.mark.slow
@pytest.mark.long
def test_make_builds_two_fields_and_then_nothing(here, season):
    for name in NAMES[2:]:
        Path(f"maps/{name}.fits").unlink()
    Path("c.toml").write_text("threshold = 4")
    variables = [
        f"MAPS={here}/maps",
        f"OUT={here}/out",
        f"CONFIG={here}/c.toml",
        f"AZTECFILT={' '.join(PROGRAM)}",
    ]

    def stages_run():
        done = subprocess.run(
            ["make", "-C", ROOT, "-j2", "catalogs", *variables],
            capture_output=True,
            text=True,
            check=True,
        )
        return re.findall(r"-m aztecfilt (\w+)", done.stdout)

    assert len(stages_run()) == 10 and stages_run() == []
    assert (
        read_table("out/f1/catalog.fits").as_array().tobytes()
        == read_table(season / "expected/f1/catalog.fits").as_array().tobytes()
    )
    Path("out/f0/calibrated.fits").unlink()
    assert stages_run() == ["calibrate", "findsources"]


def test_shell_completion():
    asked = {
        "_AZTECFILT_COMPLETE": "bash_complete",
        "COMP_WORDS": "aztecfilt run --thres",
        "COMP_CWORD": "2",
    }
    assert (
        subprocess.check_output(PROGRAM, env=os.environ | asked, text=True) == "plain,--threshold\n"
    )
