"""A survey's catalog, of which a small map holds almost nothing."""

import numpy as np
from astropy.table import Table

import aztecfilt
from aztecfilt.catalog.flags import Flag
from tests.io.sky import FLUXES, SOURCES, standard


def test_nine_thousand_rows_off_the_map_leave_the_others_their_fluxes(tmp_path):
    rng = np.random.default_rng(0)
    ra = np.r_[SOURCES.ra.deg, rng.uniform(0, 360, 9000)]
    dec = np.r_[SOURCES.dec.deg, rng.uniform(-90, 57, 9000)]
    table = Table({"ra": ra, "dec": dec, "hint": rng.random(9005), "group": np.arange(9005) % 2})
    result = aztecfilt.run(standard(tmp_path / "map.fits"), threshold=8)
    found = aztecfilt.photometry(result, table, prior_column="hint", stack_by="group")
    np.testing.assert_allclose(found["flux"][:5], FLUXES, rtol=0.01)
    assert (found["flags"][5:] == Flag.OFF_MAP).all()
    assert found.meta["STACKS"]["n"].tolist() == [3, 2]
