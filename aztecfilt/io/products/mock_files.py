"""field.fits and truth.fits."""

from dataclasses import asdict, replace

import numpy as np
from astropy.table import Table

from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.sky import Sky, position_columns
from aztecfilt.io.maps.units import parse_unit
from aztecfilt.io.products.filter_model import cube_cards
from aztecfilt.io.products.provenance import History, identity
from aztecfilt.mock.mock_field import MockField
from aztecfilt.mock.series import MockSeries, View
from aztecfilt.model.images import Box, Floats
from aztecfilt.runtime.workspace import Workspace

_CENTRE = (157.6129, 5.4153)  # The quasar at the middle of the paper's field.
_FIRST_NIGHT = np.datetime64("2025-01-01")


def _cards(size: int, arcsec: float) -> dict[str, object]:
    cards: dict[str, object] = {"RADESYS": "ICRS"}
    for n, kind, value, sign in zip("12", ("RA---TAN", "DEC--TAN"), _CENTRE, (-1, 1), strict=True):
        cards |= {f"CTYPE{n}": kind, f"CUNIT{n}": "deg", f"CRVAL{n}": value}
        cards |= {f"CRPIX{n}": (size + 1) / 2, f"CDELT{n}": sign * arcsec / 3600}
    return cards


def mock_sky(mock: MockField) -> Sky:
    size = mock.settings.size
    coordinates = Coordinates(_cards(size, mock.settings.pixel_size), (size, size), "the mock")
    return Sky(coordinates, parse_unit("mJy/beam"), "mock field")


def _history(mock: MockField) -> History:
    cards = {}
    for name, value in asdict(mock.settings).items():
        keyword = "M_" + name.replace("_", "").upper()[:6]
        cards[keyword] = (value, "--" + name.replace("_", "-"))
    return {"OBJECT": mock_sky(mock).target, **cards}


def write_field(descriptor: int, mock: MockField, workspace: Workspace) -> None:
    _write_map(descriptor, mock, mock.signal, mock_sky(mock), _history(mock), workspace)


def write_view(descriptor: int, series: MockSeries, view: View, workspace: Workspace) -> None:
    sky = mock_sky(view.field)
    cards = {key: value for key, value in sky.coordinates.cards.items() if "CDELT" not in key}
    middle = view.pixels(-view.pointing[:, None])[:, 0] + 1
    for i in (0, 1):
        cards[f"CRPIX{i + 1}"] = middle[i]
        cards |= {f"CD{i + 1}_{j + 1}": view.matrix[i, j] / 3600 for j in (0, 1)}
    history = _history(series.base) | {
        "M_EAST": (view.pointing[0], "[arcsec] pointing error"),
        "M_NORTH": (view.pointing[1], "[arcsec] pointing error"),
        "BAND": (str(view.band + 1), "band"),
        "DATE-OBS": str(_FIRST_NIGHT + view.night),
    }
    sky = replace(sky, coordinates=replace(sky.coordinates, cards=cards))
    _write_map(descriptor, view.field, series.signal(view), sky, history, workspace)


def _write_map(
    descriptor: int,
    mock: MockField,
    signal: Floats,
    sky: Sky,
    history: History,
    workspace: Workspace,
) -> None:
    fwhm = mock.settings.fwhm / 3600
    wcs = sky.coordinates.cards
    beam = {"BMAJ": (fwhm, "[deg]"), "BMIN": fwhm, "BPA": 0.0}
    writer = FitsWriter(descriptor, identity("field") | history | beam)
    writer.image("SIGNAL", signal, {**wcs, "BUNIT": sky.unit.fits, **beam})
    writer.image("COVERAGE", mock.weight, {**wcs, "BUNIT": sky.unit.inverse_square})
    writer.image("KERNEL", mock.kernel, _cards(len(mock.kernel), mock.settings.pixel_size))
    if count := len(mock):
        box = Box.whole(signal.shape)
        planes = workspace.track(workspace.map(mock.noise, range(count)), "simulate", count)
        pieces = ((index, box, plane) for index, plane in enumerate(planes))
        header = cube_cards({**wcs, "BUNIT": sky.unit.fits})
        writer.cube("NOISE", (count, *box.shape), np.dtype(np.float32), pieces, header)


def write_truth(descriptor: int, series: MockSeries) -> None:
    mock = series.base
    x, y, flux = mock.sources
    groups = 1 + 4 * mock.hints.argsort().argsort() // max(len(x), 1)
    columns = [
        column("id", np.arange(1, len(x) + 1, dtype=np.int32), "", "rank by flux"),
        *position_columns(mock_sky(mock), x, y),
        column("x", x, "pixel", "column, counted from 0"),
        column("y", y, "pixel", "row, counted from 0"),
        column("flux", flux, "mJy"),
        column("hint", mock.hints, "", "flux with a scatter, as at another wavelength"),
        column("group", groups.astype(np.int32), "", "quarter of the hints, from the faintest"),
    ]
    if series.series.bands > 1:
        columns += [column(f"flux_{n}", each, "mJy") for n, each in enumerate(series.fluxes, 1)]
    FitsWriter(descriptor, identity("truth") | _history(mock)).table("TRUTH", Table(columns), {})
