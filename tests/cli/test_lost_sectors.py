"""Real runs on worker processes, some of which are killed."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.library.mosaics import points, small_sectors, white, write_map
from tests.support import plane, read_table, run

pytestmark = pytest.mark.slow

SHAPE = (110, 330)
# A spawned worker imports the main script too, so its search is the one that is given here.
SCRIPT = """
import os
import signal
from pathlib import Path

from aztecfilt.catalog import findings
from aztecfilt.cli.main import main
from aztecfilt.preparation import sectors

sectors.USUAL_SIDE = 110
sectors._LEAST_SIDE_IN_MARGINS = 1
searched_window = findings.searched_window


def window_or_death(calibrated, *arguments):
    number = calibrated.observation.sector.number
    folder = Path(__file__).parent
    with (folder / "searched").open("a") as searched:
        print(number, file=searched)
    victim = folder / f"kill_{number}"
    if victim.exists():
        if victim.read_text() == "once":
            victim.unlink()
        os.kill(os.getpid(), signal.SIGKILL)
    return searched_window(calibrated, *arguments)


findings.searched_window = window_or_death
if __name__ == "__main__":
    main()
"""


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    x = np.linspace(20, 310, 12)
    signal = white(SHAPE, 0) + points(SHAPE, x, 55 + 30 * np.sin(x), np.full(12, 9))
    write_map(folder / "map.fits", signal, noise=[white(SHAPE, seed) for seed in (1, 2, 3)])
    with small_sectors(110):
        assert len(run(folder / "map.fits", folder / "out", "--threads", 1)) >= 12
    return folder


def run_script(undisturbed, folder, threads=2):
    """The finished process, and the numbers of the sectors whose search it began."""
    (folder / "script.py").write_text(SCRIPT)
    (folder / "searched").write_text("")
    (folder / "temporary").mkdir(exist_ok=True)
    options = ["--no-plots", "--threads", str(threads), "--max-memory", "2GB", "-o", folder / "out"]
    done = subprocess.run(
        [sys.executable, folder / "script.py", "run", undisturbed / "map.fits", *options],
        env=os.environ | {"TMPDIR": str(folder / "temporary")},
        capture_output=True,
        text=True,
        timeout=90,
    )
    return done, [int(number) for number in (folder / "searched").read_text().split()]


def assert_same_and_tidy(folder: Path, undisturbed: Path):
    ours = folder / "out"
    expected = undisturbed / "out"
    assert sorted(os.listdir(ours)) == sorted(os.listdir(expected))
    assert not os.listdir(folder / "temporary")
    catalogs = [read_table(each / "catalog.fits").as_array() for each in (ours, expected)]
    assert catalogs[0].tobytes() == catalogs[1].tobytes()
    np.testing.assert_array_equal(
        *(plane(each / "calibrated.fits", "SNR") for each in (ours, expected))
    )


def test_a_worker_that_is_killed_once_changes_nothing(undisturbed, tmp_path):
    (tmp_path / "kill_1").write_text("once")
    done, searched = run_script(undisturbed, tmp_path)
    assert done.returncode == 0, done.stderr
    assert searched.count(1) == 2
    assert "Traceback" not in done.stderr
    assert_same_and_tidy(tmp_path, undisturbed)


def test_a_sector_that_always_kills_is_named_and_the_others_are_kept(undisturbed, tmp_path):
    (tmp_path / "kill_1").write_text("always")
    done, _ = run_script(undisturbed, tmp_path)
    assert done.returncode == 1, done.stderr
    assert "sector 1 (x 110 to 219, y 0 to 109)" in done.stderr
    assert not any(word in done.stderr for word in ("sector 0", "sector 2", "Traceback"))
    assert not (tmp_path / "out" / "catalog.fits").exists()

    (tmp_path / "kill_1").unlink()
    done, searched = run_script(undisturbed, tmp_path)
    assert done.returncode == 0, done.stderr
    assert searched == [1]
    assert done.stderr.count("3 of 3 sectors were done already") == 3
    assert_same_and_tidy(tmp_path, undisturbed)


def test_a_run_that_is_itself_killed_goes_on_from_its_last_sector(undisturbed, tmp_path):
    (tmp_path / "kill_2").write_text("once")
    done, searched = run_script(undisturbed, tmp_path, threads=1)
    assert (done.returncode, searched) == (-9, [0, 1, 2])

    done, searched = run_script(undisturbed, tmp_path, threads=1)
    assert done.returncode == 0, done.stderr
    assert searched == [2]
    assert_same_and_tidy(tmp_path, undisturbed)
