"""Work that goes on beside other work, and images that are written late."""

import threading
import time

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.runtime.workspace import Workspace


@pytest.mark.parametrize(("is_light", "at_once"), [(True, True), (False, False)])
def test_under_a_tight_limit_only_light_work_gets_a_thread(is_light, at_once):
    with Workspace(2, 10**9) as workspace:
        aside, work = workspace.alongside(threading.get_ident, threading.get_ident, is_light)
    assert work == threading.get_ident() and (aside != work) == at_once


def test_an_error_waits_for_the_work_beside_it(workspace):
    failing, done = threading.Event(), []

    def aside():
        failing.wait()
        time.sleep(0.02)
        done.append(True)

    def work():
        failing.set()
        raise KeyError

    with pytest.raises(KeyError):
        workspace.alongside(aside, work, is_light=True)
    assert done


def test_an_error_beside_the_work_is_not_lost(workspace):
    with pytest.raises(ZeroDivisionError):
        workspace.alongside(lambda: 1 / 0, list, is_light=True)


def test_postponed_images_give_the_same_file_and_leave_the_rest_readable(tmp_path):
    # The first fills its blocks exactly, and so has no padding after it.
    images = [np.random.default_rng(0).random(shape, "f4") for shape in ((36, 20), (7, 9))]
    for name, later in (("now", None), ("late", [])):
        with (tmp_path / name).open("wb") as file:
            writer = FitsWriter(file.fileno(), {}, later)
            for number, image in enumerate(images):
                writer.image(f"I{number}", image, {})
            writer.table("ROWS", Table({"n": [1, 2]}), {})
            assert list(fits.getdata(tmp_path / name, "ROWS", memmap=False)["n"]) == [1, 2]
            for fill in reversed(later or []):
                fill()
    assert len(later) == 2 and (tmp_path / "now").read_bytes() == (tmp_path / "late").read_bytes()
    np.testing.assert_array_equal(fits.getdata(tmp_path / "late", "I1", memmap=False), images[1])
