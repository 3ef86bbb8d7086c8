import pytest

from tests.io.reading import as_read
from tests.io.sky import catalog_of, standard


@pytest.fixture(scope="session")
def reference(tmp_path_factory):
    """The catalog of the mock sky, stored in the plainest way."""
    return catalog_of(standard(tmp_path_factory.mktemp("plain") / "map.fits"))


@pytest.fixture(scope="session")
def plain(tmp_path_factory):
    """The same, `as_read`."""
    return as_read(standard(tmp_path_factory.mktemp("plain") / "map.fits"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "map.fits"
