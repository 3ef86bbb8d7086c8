"""The terms in which an instrument's module describes its pipeline's files."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.fitsfiles.reader import FitsFile, natural_order
from aztecfilt.model.records import GaussianBeam

PRIMARY_BEAM = "primary beam"  # a kind of weight, beside coverage, variance and sigma
EXTENSION = r"\.(?:fits?|FITS?|fts|nc)(?:\.(?:gz|fz|bz2|xz|zip))?"  # of a map's file name
_NO_MATCH = "(?!)"  # a pattern that matches nothing


@dataclass(frozen=True)
class Place:
    """Where a plane is kept.

    `hdu` is a number, or a pattern for the EXTNAME in which ``{band}`` stands for the band, or a
    function that makes such a pattern from the band.

    With `beside`, the plane is in other files. `beside[0]` is matched against the map's file name,
    and its groups fill the ``{}`` of `beside[1]`, which is the pattern for their names.

    With `nth`, it is that one of several HDUs of the same name, counted from 0.
    """

    hdu: str | int | Callable[[str], str] = 0
    beside: tuple[str, str] | None = None
    nth: int | None = None

    def files(self, path: Path) -> list[Path]:
        if self.beside is None:
            return [path]
        match = re.fullmatch(self.beside[0] + EXTENSION, path.name)
        # A map that is held in memory has no folder.
        if match is None or not path.parent.is_dir():
            return []
        wanted = self.beside[1].format(*(re.escape(group or "") for group in match.groups()))
        pattern = re.compile(wanted + EXTENSION)
        found: dict[str, Path] = {}
        # A file may be there both compressed and not; the shorter name counts.
        for name in sorted(filter(pattern.fullmatch, os.listdir(path.parent)), reverse=True):
            found[re.sub(EXTENSION + "$", "", name)] = path.with_name(name)
        return natural_order(list(found.values()))


@dataclass(frozen=True)
class Layout:
    """How one pipeline stores a map.

    `weights` maps each place that may hold them to their kind, in order of preference.
    A file may hold several bands, whose planes differ in the ``{band}`` of their EXTNAME.
    `hits` is 0, and `mask` is not 0, where the map is not to be used.
    """

    name: str
    recognise: Callable[[FitsFile], object]
    signal: str | int = 0
    # Whether it is no instrument's own: its HDUs have the usual names, and rivals are an error.
    is_generic: bool = False
    weights: Mapping[Place, str] = field(default_factory=dict)
    hits: Place | None = None
    kernel: Place | None = None
    noise: Place | None = None
    own_noise: Place | None = None  # in the map's own file, and used before `noise`
    mask: Place | None = None
    # Whether a file of realizations beside a map may belong to another map in that folder.
    shared_noise: bool = False
    bands: str = ""  # a pattern for the bands' names
    default_band: str = ""
    arrays: Mapping[str, str] = field(default_factory=dict)  # the band that each is a part of
    beam_by_band: bool = False
    beam: Callable[[FitsFile, str], GaussianBeam | None] = lambda file, band: None
    beam_in_arcsec: bool = False
    # Whether the pixels average the sky, which a model of the beam then leaves out.
    pixel_window: Callable[[FitsFile], bool] = lambda file: False
    unit: Callable[[FitsFile], str] = lambda file: ""  # of a map that states none
    # What the usual cards state, completed from the pipeline's own cards and conventions.
    full_unit: Callable[[FitsFile, str], str] = lambda file, stated: stated
    filtered: str = _NO_MATCH  # a pattern in the names of files that the pipeline has filtered
    filtered_planes: str = _NO_MATCH  # and one for the names of such HDUs
    band_ends_in_stokes: bool = False
    stokes_cube: bool = False  # A cube with no STOKES axis starts with I.

    def band_of(self, hdu: Hdu) -> str:
        """The band whose signal this HDU is, or "" if its name gives none."""
        pattern = str(self.signal).replace("{band}", f"({self.bands})")
        match = re.fullmatch(pattern, hdu.name, re.IGNORECASE) if self.bands else None
        return match[1].lower() if match else ""

    def bands_present(self, file: FitsFile) -> list[str]:
        return list(dict.fromkeys(filter(None, map(self.band_of, file.images))))

    def whole_bands(self, file: FitsFile) -> list[str]:
        """The bands present, less the single arrays whose data are in one of the others."""
        present = self.bands_present(file)
        return [band for band in present if self.arrays.get(band) not in present]


def texts_of(file: FitsFile, keyword: str) -> list[str]:
    """A card's text in the primary header and in the first image's. One may only say "Unknown"."""
    return [cards.text(keyword) for cards in (file.primary, *(h.cards for h in file.images[:1]))]


def made_by(*instruments: str) -> Callable[[FitsFile], bool]:
    return lambda file: any(name.upper() in instruments for name in texts_of(file, "INSTRUME"))


def round_beam(
    name: str, fwhm: float, area: float | None = None, wing: tuple[float, float] | None = None
) -> GaussianBeam:
    """A beam in arcsec and arcsec². `wing` is a second Gaussian's share of the peak, and FWHM."""
    return GaussianBeam(fwhm, fwhm, 0.0, (wing,) if wing else (), area, f"{name} beam")


def band_named(file: FitsFile, asked: str, keyword: str) -> str:
    """The band that --band asks for, or else the one in the header."""
    return (asked or file.text(keyword)).upper().removesuffix(".0")
