"""Stokes parameters are known by their axis's values."""

import logging

import numpy as np
import pytest
from astropy.io import fits

from aztecfilt.io.maps.identity import stokes_of
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Box
from tests.io.reading import opened_with
from tests.io.sky import header, image, write


def cube(path, codes, axis=4, step="CDELT{0}"):
    """Each plane is filled with its own code."""
    cards = header(BUNIT="Jy/beam")
    cards[f"CTYPE{7 - axis}"] = "FREQ"
    cards[f"CTYPE{axis}"] = "STOKES"
    cards[f"CRPIX{axis}"] = 1
    cards[f"CRVAL{axis}"] = codes[0]
    cards[step.format(axis)] = codes[1] - codes[0] if len(codes) > 1 else 1
    planes = np.multiply.outer(codes, np.ones((8, 8)))
    fits.writeto(path, np.expand_dims(planes, axis - 3), cards)
    return path


@pytest.mark.parametrize("axis", [3, 4])
@pytest.mark.parametrize("step", ["CDELT{0}", "PC{0}_{0}"])
@pytest.mark.parametrize("codes", [(1, 2, 3, 4), (4, 3, 2, 1), (4, 1)])
def test_stokes_i_is_taken_wherever_it_lies(codes, step, axis, path):
    opened = opened_with(cube(path, codes, axis, step))[0]
    assert opened.field.signal[:1, :1] == 1
    assert stokes_of(opened) == "I"


@pytest.mark.parametrize(("code", "name"), [(4, "V"), (-1, "RR"), (-6, "YY")])
def test_a_map_of_another_parameter_is_read_and_named(code, name, path, caplog):
    with caplog.at_level(logging.INFO, "aztecfilt"):
        assert stokes_of(opened_with(cube(path, [code]))[0]) == name
    assert f"holds Stokes {name}, not I" in caplog.text


@pytest.mark.parametrize(
    ("codes", "cause", "second"), [((-1, -2), "RR, LL, but not I", "LL"), ((0, 1), "standard", "I")]
)
def test_a_cube_without_a_sure_i_needs_a_choice(codes, cause, second, path):
    with pytest.raises(AztecfiltError, match=f"{cause}.*--band 1 to --band 2"):
        opened_with(cube(path, codes))
    assert stokes_of(opened_with(path, "--band", 2)[0]) == second


def test_toltec_names_the_parameter_in_the_hdu(path):
    write(path, *(image(np.ones((8, 8)), f"signal_{each}") for each in "IQ"), INSTRUME="TolTEC")
    assert stokes_of(opened_with(path)[0]) == "I"
    assert stokes_of(opened_with(path, "--band", "Q")[0]) == "Q"


def test_a_jackknife_of_all_parameters_gives_only_the_maps_own(path, tmp_path):
    noise = cube(tmp_path / "noise.fits", (4, 1))
    with fits.open(noise, "update") as hdus:
        hdus[0].data *= -1
    field = opened_with(cube(path, (4, 1)), "--noise", noise)[0].field
    assert [plane[0, 0] for plane in field.noise.planes(Box.whole((8, 8)))] == [-1]
