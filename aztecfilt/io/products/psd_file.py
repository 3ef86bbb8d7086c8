"""psd.fits, and the same HDU inside later products."""

import re

import numpy as np
from astropy import units as u
from astropy.table import Table

from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.fitsfiles.reader import FitsFile, Reader
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.opening import OpenField
from aztecfilt.io.maps.wcs_cards import binned_cards, wcs_cards
from aztecfilt.io.products.bright_table import bright_in
from aztecfilt.io.products.same_field import check_same_field, pick_hdu
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats
from aztecfilt.model.records import BrightSources, Cirrus, Psd
from aztecfilt.runtime.planes import read


def write_psd(writer: FitsWriter, psd: Psd, coordinates: Coordinates) -> None:
    columns = [
        column("K", psd.k, "arcsec-1", "cycles per arcsec"),
        column("POWER", psd.power, "", "what the filter divides by"),
        column("NOISE_POWER", psd.noise_power, "", "as measured"),
    ]
    if psd.sky_power is not None:
        columns.append(
            column("SKY_POWER", psd.sky_power, "", "the sky's, beside POWER at weight 1")
        )
    if psd.cirrus:
        columns.append(column("CIRRUS_POWER", psd.cirrus.power, "", "where SKYLEVEL is 1"))
    header = {
        "SKYFIT": (psd.sky_sought, "the data could tell the sky from the instrument"),
        "ORIGIN": (psd.origin, "where the spectrum came from"),
        "COVCUT": (psd.coverage, "measured above this coverage"),
        "CONFRMS": (psd.confusion, "confusion added, in the map's unit"),
    }
    writer.table("PSD", Table(columns), header)
    if cirrus := psd.cirrus:
        cards = {"CELL": (cirrus.side, "pixels of the map along one of these")}
        writer.image("SKYLEVEL", cirrus.level, binned_cards(coordinates.cards, cirrus.side) | cards)
    if psd.anisotropy is not None:
        side = len(psd.anisotropy)
        axes: dict[str, object] = {}
        for axis, name in enumerate(("KX", "KY"), 1):
            values = {"CTYPE": (name, "cycles per pixel"), "CRPIX": side // 2 + 1.0}
            values |= {"CRVAL": 0.0, "CDELT": 1 / side}
            axes |= {f"{keyword}{axis}": value for keyword, value in values.items()}
        writer.image("ANISOTROPY", np.fft.fftshift(psd.anisotropy), axes)


def _image(file: FitsFile, name: str, lowest: float) -> Floats | None:
    for hdu in file.named(name):
        image = read(hdu.plane()).astype(np.float32)
        if not (np.isfinite(image) & (image >= lowest)).all():
            raise AztecfiltError(
                f"{hdu.label} has negative or missing values; make it again with `aztecfilt psd`"
            )
        return image
    return None


def psd_in(file: FitsFile, hdu: Hdu) -> Psd:
    columns = hdu.columns()
    if not {"k", "power"} <= columns.keys():
        raise AztecfiltError(
            f"{hdu.label} has the columns {', '.join(columns).upper()}, but a PSD needs K and "
            "POWER; rename them, or make one with `aztecfilt psd`"
        )
    try:
        k, power = (columns[name].astype(float).ravel() for name in ("k", "power"))
        noise = columns.get("noise_power", power).astype(float).ravel()
        sky = columns.get("sky_power", np.zeros_like(k)).astype(float).ravel()
        # A model that diverges or vanishes at k = 0 is fine: the filter never uses that value.
        keep = (k != 0) | (np.isfinite(power) & (power > 0))
    except ValueError:
        k = power = noise = sky = np.empty(0)
        keep = np.empty(0, bool)
    k, order = np.unique(k[keep], return_index=True)
    power, noise, sky = (values[keep][order] for values in (power, noise, sky))
    if (
        len(k) < 2
        or not (
            np.isfinite(k + power + noise + sky) & (k >= 0) & (sky >= 0) & (power > 0) & (noise > 0)
        ).all()
    ):
        raise AztecfiltError(
            f"{hdu.label} is not a usable PSD: it needs two or more rows, with K and any SKY_POWER "
            "finite and not negative, and POWER finite and above 0; mend those rows"
        )
    unit = hdu.cards.text(f"TUNIT{list(columns).index('k') + 1}").lower()
    # K is in cycles per angle, however the cycles are spelled.
    if angle := re.search("arcsec|arcmin|deg|rad|mas", unit):
        k = k / u.Unit(angle[0]).to(u.arcsec)
    origin = hdu.cards.text("ORIGIN") if "noise_power" in columns else "supplied"
    level, pattern, cirrus = _image(file, "SKYLEVEL", 0), _image(file, "ANISOTROPY", 1e-30), None
    if level is not None and level.any() and sky.any() and "cirrus_power" in columns:
        side = int(file.named("SKYLEVEL")[0].cards.number("CELL") or 1)
        cirrus = Cirrus(columns["cirrus_power"].astype(float).ravel()[keep][order], level, side)
    return Psd(
        k,
        power,
        noise,
        origin,
        hdu.cards.number("COVCUT"),
        hdu.cards.number("CONFRMS") or 0,
        sky if sky.any() else None,
        bool(sky.any()) or hdu.cards.card("SKYFIT")[0] is True,
        cirrus,
        None if pattern is None else np.fft.ifftshift(pattern),
    )


def read_psd(reader: Reader, argument: str, opened: OpenField) -> tuple[Psd, BrightSources | None]:
    file, hdu = pick_hdu(reader, argument, "psd", "is_table")
    check_same_field(file.primary, opened, argument, "psd")
    psd, nyquist = psd_in(file, hdu), 0.5 / opened.field.grid.size
    if psd.k[-1] < 0.05 * nyquist or psd.k[0] > 0.5 * nyquist:
        raise AztecfiltError(
            f"{hdu.label} covers K from {psd.k[0]:.3g} to {psd.k[-1]:.3g}, but the map's pixels "
            f"reach {nyquist:.3g} cycles per arcsec; give K in cycles per arcsec, over that range"
        )
    if psd.cirrus:
        _check_cells(file.named("SKYLEVEL")[0], psd.cirrus.side, opened.sky.coordinates)
    return psd, bright_in(file)


def _check_cells(hdu: Hdu, side: int, coordinates: Coordinates) -> None:
    shape = tuple(-(-length // side) for length in coordinates.shape)
    wanted = Coordinates(binned_cards(coordinates.cards, side), shape, hdu.label)
    cards, corners = wcs_cards(hdu.cards, hdu.cards), np.outer(shape[::-1], [0, 1.0])
    apart = wanted.separation(Coordinates(cards, shape, hdu.label), *corners) if cards else 0
    if hdu.shape != shape or apart > side * coordinates.grid.size:
        raise AztecfiltError(
            f"{hdu.label} gives the sky's level on the pixels of another map; make one for this "
            "map with `aztecfilt psd`, or delete that HDU to use the quiet sky's spectrum"
        )
