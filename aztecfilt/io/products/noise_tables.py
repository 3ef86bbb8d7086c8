"""The HDUs that store a noise model, in psd.fits and inside later products."""

import re

import numpy as np
from astropy import units as u
from astropy.table import Table

from aztecfilt.io.columns import column
from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.fitsfiles.writer import FitsWriter
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.wcs_cards import binned_cards
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats
from aztecfilt.noise.kinds import KINDS
from aztecfilt.noise.model import StoredNoise
from aztecfilt.noise.term import TermImage
from aztecfilt.runtime.planes import read


def psd_table(noise: StoredNoise) -> Table:
    columns = [column("K", noise.k, "arcsec-1", "cycles per arcsec")]
    for term in noise.terms:
        for name, (values, comment) in term.columns().items():
            columns.append(column(name, values, "", comment))
    return Table(columns)


def write_psd(
    writer: FitsWriter, noise: StoredNoise, coordinates: Coordinates, suffix: str = ""
) -> None:
    header = {
        "SKYFIT": (noise.sky_sought, "the data could tell the sky from the instrument"),
        "ORIGIN": (noise.origin, "where the spectrum came from"),
        "COVCUT": (noise.coverage_cut, "measured above this coverage"),
        "CONFRMS": (noise.confusion, "confusion added, in the map's unit"),
        "PSDUNIT": (noise.unit, "variance of white noise whose power is 1"),
    }
    writer.table(f"PSD{suffix}", psd_table(noise), header)
    for term in noise.terms:
        if image := term.image:
            _write_image(writer, term.image_name + suffix, image, coordinates)


def _write_image(writer: FitsWriter, name: str, image: TermImage, coordinates: Coordinates) -> None:
    if image.cell:
        cards = {"CELL": (image.cell, "pixels of the map along one of these")}
        writer.image(name, image.values, binned_cards(coordinates.cards, image.cell) | cards)
        return
    side = len(image.values)
    axes: dict[str, object] = {}
    for axis, kind in enumerate(("KX", "KY"), 1):
        values = {"CTYPE": (kind, "cycles per pixel"), "CRPIX": side // 2 + 1.0}
        values |= {"CRVAL": 0.0, "CDELT": 1 / side}
        axes |= {f"{keyword}{axis}": value for keyword, value in values.items()}
    writer.image(name, np.fft.fftshift(image.values), axes)


def _image_in(file: FitsFile, name: str, suffix: str) -> TermImage | None:
    """The term's image of this name, or None if the term or the file has none."""
    if not (name and (found := file.named(name + suffix))):
        return None
    hdu = found[0]
    values = read(hdu.plane()).astype(np.float32)
    cell = hdu.cards.number("CELL")
    # A strength may be 0, but a factor on the spectrum may not.
    if not (np.isfinite(values) & (values >= (0 if cell else 1e-30))).all():
        raise AztecfiltError(
            f"{hdu.label} has negative or missing values; make it again with `aztecfilt psd`"
        )
    return TermImage(values, int(cell)) if cell else TermImage(np.fft.ifftshift(values))


def _spectra_in(hdu: Hdu) -> tuple[Floats, dict[str, Floats]]:
    """k in cycles per arcsec, in rising order, and each column of power by its name."""
    columns = {name.upper(): values for name, values in hdu.columns().items()}
    if not {"K", "POWER"} <= columns.keys():
        raise AztecfiltError(
            f"{hdu.label} has the columns {', '.join(columns)}, but a PSD needs K and "
            "POWER; rename them, or make one with `aztecfilt psd`"
        )
    unusable = AztecfiltError(
        f"{hdu.label} is not a usable PSD: it needs two or more rows, with K and any SKY_POWER "
        "finite and not negative, and POWER finite and above 0; mend those rows"
    )
    instrument = columns.keys() & {"POWER", "NOISE_POWER"}
    names = instrument | (columns.keys() & {kind.column for kind in KINDS})
    try:
        k = columns["K"].astype(float).ravel()
        spectra = {name: columns[name].astype(float).ravel() for name in names}
        # A model that diverges or vanishes at k = 0 is fine: the filter never uses that value.
        keep = (k != 0) | (np.isfinite(spectra["POWER"]) & (spectra["POWER"] > 0))
        k, order = np.unique(k[keep], return_index=True)
        spectra = {name: values[keep][order] for name, values in spectra.items()}
    except (ValueError, IndexError):
        raise unusable from None
    is_sound = all((np.isfinite(values) & (values >= 0)).all() for values in (k, *spectra.values()))
    if len(k) < 2 or not is_sound or not all(spectra[name].all() for name in instrument):
        raise unusable
    unit = hdu.cards.text(f"TUNIT{list(columns).index('K') + 1}").lower()
    # K is in cycles per angle, however the cycles are spelled.
    if angle := re.search("arcsec|arcmin|deg|rad|mas", unit):
        k = k / u.Unit(angle[0]).to(u.arcsec)
    return k, spectra


def psd_in(file: FitsFile, hdu: Hdu, suffix: str = "") -> StoredNoise:
    k, spectra = _spectra_in(hdu)
    terms = (kind.from_stored(spectra, _image_in(file, kind.image_name, suffix)) for kind in KINDS)
    return StoredNoise(
        k,
        tuple(term for term in terms if term),
        hdu.cards.number("PSDUNIT"),
        hdu.cards.text("ORIGIN") if "NOISE_POWER" in spectra else "supplied",
        hdu.cards.number("COVCUT"),
        hdu.cards.number("CONFRMS") or 0,
        hdu.cards.card("SKYFIT")[0] is True,
    )
