"""Telling the maps of a download from their weights, kernels and realizations, and the rest."""

import logging
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from aztecfilt.batch.contents import Sighted
from aztecfilt.batch.state import STAMP
from aztecfilt.io.fitsfiles.reader import Held, Reader
from aztecfilt.io.instruments.detection import bands_in, files_beside
from aztecfilt.io.instruments.layout import EXTENSION
from aztecfilt.io.maps.identity import band_name, fingerprints_of, frequencies, stokes_of
from aztecfilt.io.maps.opening import OpenField, open_field, sign_of_filtering
from aztecfilt.io.maps.roles import is_healpix, is_rms_map
from aztecfilt.io.products.source_names import iau_name
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.images import Floats
from aztecfilt.model.settings import Settings
from aztecfilt.preparation.template import make_psf
from aztecfilt.runtime.planes import thinned
from aztecfilt.runtime.quiet import quietly

log = logging.getLogger(__name__)

# The last word of a file's name, by the option that such a file is given with.
_ROLES = {
    "coverage": r"w(eights?|t|ht|gt)|i(nv)?var|cov(erage)?",
    "variance": r"var(iance)?",
    "sigma": r"err(or)?s?|sigma|rms|unc(ert(ainty)?)?|std(ev)?",
    "noise": r"(noise|jk|jack(knife)?|realization)s?([-_. ]?\d+)?",
    "kernel": r"kernel",
    "beam": r"psf|beam",
    # After another word, "pb" marks a map that is corrected for the primary beam.
    "": r"mask|flags?|snr|s2n|n?hits|exp(time|osure)?|sumwt"
    r"|(?<!image[-_.])(?<!model[-_.])(?<!residual[-_.])pb",
}
_SIGNAL = r"([-_. ](im|img|image|map|signal|sci|flux|data))?([-_.](pbcor|pb|tt0))*$"
# What an imager or a source finder leaves beside a map, by the last word of its name.
_BY_PRODUCTS = {
    "a residual": r"resid(uals?)?",
    "a model": r"model",
    "a dirty image": r"dirty",
    "a background": r"bkg|bg|background",
    "a term of a spectrum": r"alpha|beta|tt[1-9]",
}
_FITS_STARTS = (b"SIMPLE  =", b"CDF\x01", b"CDF\x02")
_LATTICE = 20  # places along each axis


def sight_all(
    paths: list[Path], output: Path | None, settings: Settings, held: Held | None
) -> dict[str, list[Sighted]]:
    """Each file's bands. The paths must hold all of the download's files in their folders."""
    named = {path: _role_of(path) for path in paths}
    parts = {part for path in paths for part in _files_beside(path) if part != path}
    found = {}
    for path in (path for path in paths if not named[path] and path not in parts):
        beside = {
            other: role[1]
            for other, role in named.items()
            if role and other.parent == path.parent and role[0] in (_subject(path), _stem(path))
        }
        with quietly():
            bands = _sighted(Reader(held), path, beside, output, settings)
        found[str(path)] = [_as_by_product(each, paths) for each in bands]
    users = {
        part: each
        for bands in found.values()
        for each in bands
        for part in each.uses
        if part != each.path
    }
    subjects = {(path.parent, _subject(path)) for path in map(Path, found)}
    for path in paths:
        if (name := str(path)) in users:
            found[name] = [Sighted(name, f"it is read with {Path(users[name].path).name}")]
        elif name not in found:
            role = named[path]
            is_orphan = bool(role and (path.parent, role[0]) not in subjects)
            reason = "by its name it goes with a map, and no map here needs it"
            found[name] = [Sighted(name, reason, is_missed=is_orphan)]
    return found


def _files_beside(path: Path) -> list[Path]:
    try:
        return files_beside(path)
    except OSError:
        return []  # The file itself will be reported.


def _subject(path: Path) -> str:
    """What its name has in common with those of the files that go with it."""
    return re.sub(_SIGNAL, "", _stem(path), flags=re.IGNORECASE)


def _as_by_product(each: Sighted, paths: list[Path]) -> Sighted:
    """By its name, a map may be something other than the sky, or a cruder form of another map."""
    path = Path(each.path)
    for quantity, words in _BY_PRODUCTS.items():
        if re.search(rf"(^|[-_. ])({words})([-_.](pb|pbcor|tt0))*$", _stem(path), re.IGNORECASE):
            if each.is_fault:
                # Such as a model that has no beam.
                return Sighted(each.path, f"by its name it is {quantity}, and no map to run")
            return replace(each, quantity=quantity)
    corrected = rf"{re.escape(_stem(path))}[-_.]pb(cor)?{EXTENSION}"
    twins = (other for other in paths if other.parent == path.parent and not _role_of(other))
    if any(re.fullmatch(corrected, other.name, re.IGNORECASE) for other in twins):
        return replace(each, quantity="not corrected for the primary beam")
    return each


def _stem(path: Path) -> str:
    return re.sub(f"{EXTENSION}$", "", path.name)


def _role_of(path: Path) -> tuple[str, str] | None:
    """The name of the map that it would go with, and the option that it would be given with."""
    for option, words in _ROLES.items():
        if match := re.fullmatch(
            rf"(?:(.*)[-_. ])?(?:{words})(?:\.tt\d)?{EXTENSION}", path.name, re.I
        ):
            return re.sub(_SIGNAL, "", match[1] or "map", flags=re.IGNORECASE), option
    return None


def _sighted(
    reader: Reader, path: Path, beside: dict[Path, str], output: Path | None, settings: Settings
) -> list[Sighted]:
    try:
        if reason := _why_no_map(reader, path, output):
            return [Sighted(str(path), reason)]
        file = reader.open(path)
        bands = bands_in(file) if file.images and not settings.band else ()
        choices = [{"band": band} for band in bands] or [{}]
        return [_band_sighted(reader, path, beside, settings, each) for each in choices]
    except UsageError:
        raise
    except AztecfiltError as error:
        return [Sighted(str(path), str(error), is_fault=True)]
    except Exception as error:  # One odd file must not stop the rest.
        log.debug("the traceback for %s", path, exc_info=True)
        return [Sighted(str(path), f"{type(error).__name__}: {error}", is_fault=True)]


def _band_sighted(
    reader: Reader, path: Path, beside: dict[Path, str], settings: Settings, chosen: dict[str, Any]
) -> Sighted:
    settings = replace(settings, **chosen)
    opened = open_field(reader, str(path), settings)
    if options := _lacking(reader, opened, beside, settings):
        settings = replace(settings, **options)
        opened = open_field(reader, str(path), settings)
    if evidence := sign_of_filtering(opened.roles):
        reason = f"it is already filtered, to judge by {evidence}"
        return replace(_described(opened, settings), reason=reason, is_missed=True)
    beam = 0.0
    if not (settings.psf or settings.fwhm == "fit"):
        beam = make_psf(opened.field, settings.symmetrize).shape.fwhm * opened.field.grid.size
    uses = list(map(str, reader.paths))
    return replace(_described(opened, settings), beam=beam, options=chosen | options, uses=uses)


def _why_no_map(reader: Reader, path: Path, output: Path | None) -> str:
    if not re.search(f"{EXTENSION}$", path.name):
        if not path.is_file():
            return "it is no regular file"
        with path.open("rb") as stream:
            if not stream.read(9).startswith(_FITS_STARTS):
                packed = re.search(r"\.(tar|tgz|zip)\b", path.name)
                return "it is an archive, so unpack it" if packed else "it is no FITS file"
    file = reader.open(path)
    is_ours = (path.parent / STAMP).exists() or bool(output and output.absolute() in path.parents)
    kind = file.primary.text("AZKIND")
    if kind not in ("", "field") or (is_ours and file.primary.text("NINPUTS")):
        return "it is a product of aztecfilt"
    # A HEALPix map is one that was meant to be run, and its opening says how.
    return "" if file.images or is_healpix(file) else "it holds no image"


def _lacking(
    reader: Reader, opened: OpenField, beside: dict[Path, str], settings: Settings
) -> dict[str, Any]:
    """The options that give a map what it lacks, from the files that are named after it."""
    field, offered = opened.field, dict[str, list[str]]()
    for path, option in beside.items():
        if option == "noise" and any(map(is_rms_map, reader.open(path).images[:1])):
            option = "sigma"
        offered.setdefault(option, []).append(str(path))
    options: dict[str, Any] = {}
    for lacks, choices in (
        (field.weight is None, ("coverage", "variance", "sigma")),
        (
            not (field.beam_image or settings.fwhm or settings.psf),
            ("kernel", *["beam"] * (not field.beam)),
        ),
    ):
        if lacks and (best := next((each for each in choices if each in offered), None)):
            options[best] = offered[best][0]
    if not field.noise and "noise" in offered:
        options["noise"] = offered["noise"]
    return options


def _described(opened: OpenField, settings: Settings) -> Sighted:
    field, coordinates, unit = opened.field, opened.sky.coordinates, opened.sky.unit
    step = math.ceil(max(coordinates.shape) / _LATTICE)
    seen = np.nan_to_num(thinned(field.signal, step)) != 0
    if not seen.any():
        seen[...] = True
    y, x = step * np.array(np.nonzero(seen), float)
    outline: Floats
    if coordinates.is_sky:
        ra, dec = np.radians(coordinates.icrs(x, y))
        outline = np.c_[np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
        middle = coordinates.icrs(*np.array(coordinates.middle)[:, None])
        name = re.sub(r"\.\d", "", iau_name(float(middle[0][0]), float(middle[1][0])))
    else:
        axes = zip(coordinates.units, coordinates.world(x, y), strict=True)
        outline, name = np.c_[*(own.to("rad", values) for own, values in axes), 0 * x], ""
    return Sighted(
        str(opened.roles.file.path),
        target=opened.sky.target,
        band=band_name(opened),
        frequencies=frequencies(opened, settings.frequency),
        unit="flux" if unit.millijansky else unit.fits.lstrip("mun") or unit.text,
        axes="sky" if coordinates.is_sky else " ".join(coordinates.types),
        place_name=name,
        outline=outline[np.isfinite(outline).all(axis=1)].round(9).tolist(),
        spacing=math.radians(step * field.grid.size / 3600),
        pixels=math.prod(coordinates.shape),
        fingerprints=fingerprints_of(opened),
        quantity="" if (stokes := stokes_of(opened)) == "I" else f"Stokes {stokes}",
        pixel_size=field.grid.size,
    )
