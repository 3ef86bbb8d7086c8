"""--noise takes a file's realizations, and none of the planes that come with them."""

import numpy as np
import pytest

from aztecfilt.model.errors import AztecfiltError
from tests.io.instruments.test_layouts import nika2, single, toltec
from tests.io.reading import opened_with
from tests.io.sky import NOISE, SIGMA, WEIGHT, image, write

COMPANIONS = {
    "unnamed weights": {"A": NOISE[0], "": WEIGHT},
    "weights of an unknown name": {"": NOISE[0], "POIDS": WEIGHT},
    "an error map called noise": {"": NOISE[0], "NOISE": SIGMA},
    "weights that ring": {"": NOISE[0], "WEIGHT": NOISE[1]},
}


def realizations(source, noise, *options):
    return opened_with(source, "--noise", noise, *options)[0].roles.noise


@pytest.mark.parametrize("planes", COMPANIONS.values(), ids=COMPANIONS)
def test_weights_beside_a_jackknife_are_left_out(planes, tmp_path):
    noise = write(tmp_path / "jk.fits", *(image(v, name) for name, v in planes.items()))
    (hdu,) = realizations(single(tmp_path), noise)
    np.testing.assert_array_equal(hdu.plane()[:, :], NOISE[0])


def test_a_glob_may_match_the_weights_too(tmp_path):
    for name, values in (("1", NOISE[0]), ("1_weight", WEIGHT), ("2", NOISE[1])):
        write(tmp_path / f"jk{name}.fits", image(values))
    found = realizations(single(tmp_path), tmp_path / "jk*.fits")
    assert [hdu.path.name for hdu in found] == ["jk1.fits", "jk2.fits"]


def test_weights_alone_are_refused(tmp_path):
    with pytest.raises(AztecfiltError, match=r"w\.fits.*not a noise realization.*--coverage"):
        realizations(single(tmp_path), write(tmp_path / "w.fits", image(WEIGHT)))


def test_a_jackknife_of_two_bands_gives_the_maps_own(tmp_path):
    names = ("Brightness_1mm", "Stddev_1mm", "Brightness_2mm", "Stddev_2mm")
    noise = write(tmp_path / "jk.fits", *map(image, (NOISE[0], SIGMA, NOISE[1], SIGMA), names))
    found = realizations(nika2(tmp_path), noise, "--band", "2mm")
    assert [hdu.name for hdu in found] == ["Brightness_2mm"]


def test_citlalis_realizations_are_known_beside_any_map(tmp_path):
    noise = tmp_path / "toltec_a1100_noise_citlali.fits"
    assert len(realizations(toltec(tmp_path), noise)) == 4
    assert len(realizations(single(tmp_path), noise)) == 4
