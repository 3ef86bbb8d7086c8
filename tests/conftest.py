import gc
import os

# Before numpy loads: the tests already run on every core.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from pathlib import Path

import pytest
from hypothesis import settings

from aztecfilt.batch import state
from aztecfilt.runtime.workspace import Workspace
from tests.support import command

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """As the command does: the libraries' objects are no garbage, and are slow to look through."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def short_wait_for_copies():
    """A batch waits to see whether new files still grow, and every file here is new."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(state, "_SETTLE", 0.05)
        yield


@pytest.fixture(scope="session")
def workspace():
    with Workspace(2) as made:
        yield made


@pytest.fixture(scope="session")
def real_data():
    if not (folder := os.environ.get("AZTECFILT_TEST_DATA")):
        pytest.skip("set AZTECFILT_TEST_DATA to the folder of real maps")
    return Path(folder)


@pytest.fixture(scope="session")
def small_field(tmp_path_factory):
    """field.fits of a small mock, with the products of `run` beside it. Not to be changed."""
    folder = tmp_path_factory.mktemp("small")
    options = "--size 160 --fwhm 12 --sources 12 --min-flux 12 --max-flux 60 --realizations 12"
    command("simulate", *options.split(), "-o", folder)
    command("run", folder / "field.fits", "--no-plots", "-o", folder)
    return folder / "field.fits"
