"""The primary beam beside a corrected image gives its weights."""

import numpy as np
import pytest

from aztecfilt.io.instruments.detection import files_beside
from tests.io.instruments.test_layouts import DEGREES, primary
from tests.io.reading import opened_with
from tests.io.sky import NOISE, SIGNAL, WEIGHT, write

RESPONSE = np.sqrt(WEIGHT / WEIGHT.max())


def imaged(folder, image_name, beam_name, response=RESPONSE):
    beam = write(folder / f"{beam_name}.fits", primary(response[None, None]))
    signal = primary(SIGNAL[None, None], BUNIT="mJy/beam", BMAJ=DEGREES)
    return write(folder / f"{image_name}.fits", signal), beam


@pytest.mark.parametrize(
    "names",
    [
        ("a.image.pbcor", "a.pb"),
        ("a.cont.I.pbcor", "a.cont.I.pb"),
        ("a.image.tt0.pbcor", "a.pb.tt0"),
        ("a.I.tt0.pbcor", "a.I.pb.tt0"),
        ("a.image.pbcor", "a.flux"),
        ("a_pbcor", "a_pb"),
        ("a-MFS-image-pb", "a-MFS-beam-0"),
        ("a-MFS-I-image-pb", "a-MFS-beam-I"),
    ],
)
def test_a_corrected_image_is_weighted_by_the_beams_square(names, tmp_path):
    source, beam = imaged(tmp_path, *names)
    np.testing.assert_allclose(opened_with(source)[0].field.weight[:, :], RESPONSE**2)
    assert files_beside(source) == [beam]


@pytest.mark.parametrize(
    "names",
    [
        ("a.image", "a.pb"),
        ("a.image.tt0", "a.pb.tt0"),
        ("a-image", "a-image-pb"),
        ("a-image", "a-beam-0"),
        ("a.image.pbcor", "b.pb"),
    ],
)
def test_no_other_image_gets_those_weights(names, tmp_path):
    source, _ = imaged(tmp_path, *names)
    assert opened_with(source)[0].field.weight is None
    assert files_beside(source) == []


@pytest.mark.parametrize(
    ("response", "cause"), [(RESPONSE[:50], "another size"), (NOISE[0], "not positive")]
)
def test_a_file_that_cannot_be_the_beam_is_named(response, cause, tmp_path, caplog):
    source, _ = imaged(tmp_path, "a-image-pb", "a-beam", response)
    assert opened_with(source)[0].field.weight is None
    assert cause in caplog.text
