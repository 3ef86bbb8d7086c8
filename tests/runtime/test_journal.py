import logging
import stat
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pytest

from aztecfilt.model.errors import AztecfiltError, WorkerLostError
from aztecfilt.model.images import Box
from aztecfilt.model.sectors import Sector
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.dispatch import run_sectors
from aztecfilt.runtime.journal import Journal, digest_of
from aztecfilt.runtime.planes import Pixels, read
from aztecfilt.runtime.workspace import Workspace

IMAGE = np.random.default_rng(0).normal(size=(20, 30)).astype(np.float32)
DIGESTS = [digest_of(number) for number in range(3)]
CORES = [Box(0, 20, x, x + 10) for x in (0, 10, 20)]
SECTORS = [Sector(number, core, core) for number, core in enumerate(CORES)]

log = logging.getLogger("aztecfilt.test_journal")


@pytest.fixture
def place(tmp_path):
    """The folder of a journal with three entries of equal length."""
    journal = Journal(tmp_path / "sectors")
    for number, digest in enumerate(DIGESTS):
        journal.add(digest, (number, Pixels(IMAGE + number)))
    return journal.folder


def held(place):
    journal = Journal(place)
    return [journal.holds(digest) for digest in DIGESTS]


def test_a_later_run_reads_the_same_values_and_pixels(place):
    journal = Journal(place)
    for number, digest in enumerate(DIGESTS):
        value, plane = journal[digest]
        assert value == number
        np.testing.assert_array_equal(read(plane), IMAGE + number, strict=True)
        np.testing.assert_array_equal(plane[3:9, 5:7], IMAGE[3:9, 5:7] + number)
    assert not journal.holds(digest_of(3))


@pytest.mark.parametrize("share", [0.005, 0.5, 0.999])
def test_a_torn_last_entry_is_dropped_and_can_be_written_again(place, share):
    whole = (place / "journal").read_bytes()
    (place / "journal").write_bytes(whole[: int(len(whole) * (2 + share) / 3)])
    assert held(place) == [True, True, False]
    Journal(place).add(DIGESTS[2], "again")
    assert held(place) == [True, True, True]
    assert Journal(place)[DIGESTS[2]] == "again"


@pytest.mark.parametrize("share", [0.001, 0.5, 0.999], ids=["digest", "pixels", "pickle"])
def test_a_damaged_entry_is_not_reused_but_those_around_it_are(place, share):
    content = bytearray((place / "journal").read_bytes())
    content[int(len(content) * (1 + share) / 3)] ^= 1
    (place / "journal").write_bytes(content)
    assert held(place) == [True, False, True]
    Journal(place).add(DIGESTS[1], "again")
    assert held(place) == [True, True, True]
    assert Journal(place)[DIGESTS[1]] == "again"


def test_a_folder_that_others_may_write_to_is_not_read(place):
    assert stat.S_IMODE(place.stat().st_mode) == 0o700
    place.chmod(0o777)
    journal = Journal(place)
    assert not journal.holds(DIGESTS[0])
    journal.remove()
    assert not list(place.parent.iterdir())


def test_planes_can_be_read_after_the_journal_is_removed(place):
    journal = Journal(place)
    plane = journal[DIGESTS[1]][1]
    journal.remove()
    assert not place.exists()
    np.testing.assert_array_equal(read(plane), IMAGE + 1)


@pytest.mark.parametrize(
    ("error", "is_kept"),
    [(WorkerLostError, True), (KeyboardInterrupt, True), (AztecfiltError, False)],
)
def test_it_outlasts_only_an_end_that_the_same_command_could_get_past(place, error, is_kept):
    with pytest.raises(error), Journal(place).until_done():
        raise error("stopped")
    assert place.exists() == is_kept


@dataclass(frozen=True, eq=False)
class Record:
    first: np.ndarray
    second: np.ndarray

    @cached_property
    def total(self):
        return self.first + self.second


def test_a_digest_ignores_what_is_cached_and_what_is_shared():
    used = Record(IMAGE, IMAGE)
    assert used.total.any()
    assert digest_of(used) == digest_of(Record(IMAGE.copy(), IMAGE.copy()))


def total_of(pixels, settings, workspace):
    log.warning("%d pixels are odd", pixels.size)
    return float(pixels.sum())


def newly_done(place, image=IMAGE, threads=1, **settings):
    """Sum each sector, and count the entries that this adds to the journal, which is kept."""
    chosen = Settings(threads=threads, **settings).for_results()
    added = []

    class Counting(Journal):
        def add(self, digest, result):
            added.append(digest)
            super().add(digest, result)

    def job_for(sector):
        return partial(total_of, image[sector.core.slices].copy(), chosen)

    with Workspace(threads) as workspace, pytest.MonkeyPatch.context() as patch:
        patch.setattr(workspace, "journal", Counting(place))
        values = run_sectors(job_for, SECTORS, workspace, "map", "sum")
    assert values == pytest.approx([image[core.slices].sum() for core in CORES], rel=1e-5)
    return len(added)


def test_only_sectors_whose_pixels_or_settings_changed_are_done_again(tmp_path):
    changed = IMAGE.copy()
    changed[7, 15] += 1
    assert newly_done(tmp_path / "sectors") == 3
    assert newly_done(tmp_path / "sectors", threads=2, max_memory=10**9, overwrite=True) == 0
    assert newly_done(tmp_path / "sectors", changed) == 1
    assert newly_done(tmp_path / "sectors", threshold=4.0) == 3


@pytest.mark.parametrize("threads", [1, 2])
def test_a_warning_of_every_sector_is_logged_once_also_when_they_are_reused(
    threads, tmp_path, caplog
):
    for added in (3, 0):
        caplog.clear()
        assert newly_done(tmp_path / "sectors", threads=threads) == added
        assert caplog.messages == ["200 pixels are odd (in 3 of 3 sectors)"]
