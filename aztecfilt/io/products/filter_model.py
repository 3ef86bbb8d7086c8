"""The HDUs that filtered.fits and calibrated.fits share, so that each can stand alone."""

import numpy as np
from astropy.table import Table

from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.filtered_maps import Calibrated, Filtered, snr_plane
from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.products.noise_tables import psd_in, write_psd
from aztecfilt.io.products.product import Product
from aztecfilt.io.products.psf_file import psf_in, write_psf
from aztecfilt.model.distortion import Distortion
from aztecfilt.model.images import Box
from aztecfilt.model.records import Observation

_MATRIX = ("M11", "M12", "M21", "M22")


def write_maps(writer: FitsWriter, maps: Filtered | Calibrated, sky: Sky) -> None:
    wcs = sky.coordinates.cards
    writer.image("SIGNAL", maps.signal, {**wcs, "BUNIT": sky.unit.fits or None})
    writer.image("COVERAGE", maps.coverage, {**wcs, "BUNIT": sky.unit.inverse_square or None})
    writer.image("SNR", snr_plane(maps), wcs)


def write_model(writer: FitsWriter, maps: Filtered | Calibrated, sky: Sky) -> None:
    wcs = sky.coordinates.cards
    observation = maps.observation
    sample = observation.sample
    header = {
        "BUNIT": sky.unit.fits or None,
        "SCALE": (observation.scale, "typical noise of a pixel"),
        "SAMPLE": (
            f"{sample.y0} {sample.y1} {sample.x0} {sample.x1}",
            "rows, columns of the level",
        ),
        "DOUBLE": (observation.double_precision, "filtered in double precision"),
    }
    writer.image("INPUT", observation.data, {**wcs, **header})
    scale = {"WSCALE": (observation.weight_scale, "the input's weights over these")}
    writer.image("WEIGHT", observation.weight, {**wcs, **scale})
    writer.image("FRACTION", observation.fraction, wcs)
    writer.image("DENOM", maps.filter.denominator, wcs)
    write_psf(writer, maps.filter.psf, observation.grid)
    write_psd(writer, maps.filter.noise.stored(), sky.coordinates)
    if observation.distortion:
        _write_distortion(writer, observation.distortion)


def _write_distortion(writer: FitsWriter, distortion: Distortion) -> None:
    x, y = np.meshgrid(distortion.x, distortion.y)
    columns = [
        column("X", x.ravel(), "pixel", "column, counted from 0"),
        column("Y", y.ravel(), "pixel", "row, counted from 0"),
        *(
            column(name, values, "", "from an offset here to one in the template")
            for name, values in zip(_MATRIX, distortion.matrices.reshape(-1, 4).T, strict=True)
        ),
    ]
    cards = {"PERPIXEL": (distortion.per_pixel, "a source's peak goes with the pixel's area")}
    writer.table("DISTORTION", Table(columns), cards)


def _distortion_in(product: Product) -> Distortion | None:
    if not (found := product.file.named("DISTORTION")):
        return None
    columns = found[0].columns()
    x, y = (np.unique(columns[name].astype(float)) for name in "xy")
    matrices = np.column_stack([columns[name.lower()].astype(float) for name in _MATRIX])
    per_pixel = found[0].cards.card("PERPIXEL")[0] is True
    return Distortion(x, y, matrices.reshape(len(y), len(x), 2, 2), per_pixel)


_CUBE_AXIS = {"CTYPE3": "INDEX", "CRPIX3": 1.0, "CRVAL3": 1.0}


def cube_cards(header: dict[str, object]) -> dict[str, object]:
    """The header with a third axis, whose step is in the same form as those of the first two."""
    step = "CDELT3" if "CDELT1" in header or "PC1_1" in header else "CD3_3"
    return {**header, **_CUBE_AXIS, step: 1.0}


def read_model(product: Product) -> tuple[Observation, Filter]:
    cards = product.hdu("INPUT").cards
    observation = Observation(
        str(product.file.path),
        product.plane("INPUT"),
        product.plane("WEIGHT"),
        product.plane("FRACTION"),
        product.sky.coordinates.grid,
        product.number("ZEROLEV"),
        product.number("SCALE", "INPUT"),
        product.number("WSCALE", "WEIGHT"),
        Box(*map(int, cards.text("SAMPLE").split())),
        cards.card("DOUBLE")[0] is True,
        _distortion_in(product),
    )
    noise = psd_in(product.file, product.hdu("PSD")).on(observation)
    method = product.file.primary.text("METHOD")
    return observation, Filter(noise, psf_in(product), method, product.plane("DENOM"))
