import numpy as np
import pytest

from aztecfilt.model.geometry import PixelGrid
from aztecfilt.model.images import Box
from aztecfilt.model.records import Field, GaussianBeam
from aztecfilt.model.sectors import Sector
from aztecfilt.preparation.observation import prepare
from aztecfilt.preparation.sectors import cut_out, sectors_of
from aztecfilt.preparation.template import make_psf
from aztecfilt.runtime.planes import read
from tests.library.mosaics import FWHM, small_sectors, white

SHAPE = (300, 450)
ROWS, COLUMNS = np.indices(SHAPE)


@pytest.fixture
def prepared(workspace):
    def observation_and_psf(weight, fwhm=FWHM):
        signal = white(weight.shape, 0)
        beam = GaussianBeam(fwhm, fwhm)
        field = Field("map", signal, weight.astype(float), PixelGrid(np.eye(2)), beam=beam)
        psf = make_psf(field, True)
        return prepare(field, psf.shape, 1e-3, workspace), psf

    return observation_and_psf


@pytest.fixture
def small():
    with small_sectors():
        yield


def test_a_map_of_ordinary_size_is_one_sector(prepared):
    assert sectors_of(*prepared(np.ones((100, 1500)))) == [Sector.whole((100, 1500))]


def test_a_long_map_is_cut_unless_its_beam_is_wide(prepared):
    weight = np.ones((100, 2100))
    cores = [sector.core for sector in sectors_of(*prepared(weight))]
    assert cores == [Box(0, 100, 0, 1050), Box(0, 100, 1050, 2100)]
    assert len(sectors_of(*prepared(weight, fwhm=15))) == 1


@pytest.mark.parametrize(
    "observed",
    [ROWS >= 0, np.hypot(ROWS - 150, COLUMNS - 280) < 140, (ROWS < 150) | (COLUMNS < 150)],
    ids=["full", "round", "corner"],
)
def test_every_observed_pixel_is_in_one_core_and_no_core_is_empty(observed, prepared, small):
    sectors = sectors_of(*prepared(observed))
    owners = np.zeros(SHAPE, int)
    for number, sector in enumerate(sectors):
        owners[sector.core.slices] += 1
        needed = sector.core.grown(int(12 * FWHM)).clipped(SHAPE)
        assert sector.number == number
        assert observed[sector.core.slices].any()
        assert sector.box.overlap(needed) == needed
    assert len(sectors) >= 4
    assert owners.max() == 1 and owners[observed].all()


def test_a_small_field_in_a_large_frame_is_one_sector(prepared, small):
    observed = np.hypot(ROWS - 150, COLUMNS - 300) < 60
    assert sectors_of(*prepared(observed)) == [Sector.whole(SHAPE)]


def test_specks_with_no_sector_to_borrow_from_are_one_sector(prepared, small):
    observed = (ROWS % 100 < 10) & (COLUMNS % 100 < 10)
    assert sectors_of(*prepared(observed)) == [Sector.whole(SHAPE)]


def test_a_speck_borrows_from_the_nearest_sector_that_has_enough(prepared, small):
    observed = COLUMNS < 150
    observed[270:273, 420:423] = True
    sectors = sectors_of(*prepared(observed))
    assert [sector.lender for sector in sectors] == [None, None, 1]


def test_a_shallow_tier_has_sectors_with_models_of_their_own(prepared, small):
    sectors = sectors_of(*prepared(np.where(COLUMNS < 200, 1, 0.03)))
    assert [sector.lender for sector in sectors] == [None] * 6
    assert [sector.deepest for sector in sectors] == pytest.approx([1, 1, 0.03] * 2, rel=0.02)


def test_a_cut_out_has_the_pixels_and_the_scales_of_the_whole_map(prepared, small):
    observation, psf = prepared(1 + COLUMNS / 100)
    sector = sectors_of(observation, psf)[4]
    part = cut_out(observation, sector, psf)
    for name in ("data", "weight", "fraction"):
        whole = read(getattr(observation, name))
        np.testing.assert_array_equal(getattr(part, name), whole[sector.box.slices])
    assert (part.scale, part.weight_scale) == (observation.scale, observation.weight_scale)
