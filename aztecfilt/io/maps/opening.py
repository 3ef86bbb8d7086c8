"""Opening a field: its planes, unit, coordinates and beam, checked against each other."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from aztecfilt.io.fitsfiles.hdus import Hdu, StoredRealizations
from aztecfilt.io.fitsfiles.reader import Reader
from aztecfilt.io.instruments.layout import PRIMARY_BEAM
from aztecfilt.io.maps.beams import beam_image, gaussian_beam
from aztecfilt.io.maps.coordinates import Coordinates
from aztecfilt.io.maps.distortion import distortion_of
from aztecfilt.io.maps.roles import Roles, assign_roles
from aztecfilt.io.maps.selection import Choice
from aztecfilt.io.maps.sky import Sky, SkyOnly
from aztecfilt.io.maps.units import MapUnit, at_frequency, parse_unit
from aztecfilt.io.maps.wcs_cards import ignores_sip, plain_cards, wcs_cards
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.images import Box, Plane
from aztecfilt.model.records import Field
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.planes import DerivedPlane, thinned

log = logging.getLogger(__name__)

# A plain "filtered" in a header more often means the time streams, which every map-maker filters.
_FILTERED = re.compile(r"(?<![a-z])(match(ed)?|wiener|optimal(ly)?)[-_ ]?filter", re.IGNORECASE)
_FILTERED_PLANE = re.compile(rf"{_FILTERED.pattern}|(?<![a-z])(filtered|m_?filt|mf(?![a-z]))", re.I)
_DESCRIBING_CARDS = ("PRODUCT", "TYPE", "MAPTYPE", "FILTTYPE", "RECIPE", "LABEL", "TITLE")
_UNIT_CARDS = ("BUNIT", "UNIT", "SIGUNIT", "ZUNITS", "QTTY____")  # The last is Herschel's.
_JUDGED_SIDE = 200  # A mask is sampled at this many pixels along each axis, to see what it covers.
_WCS_TOLERANCE = 0.25  # pixels by which another plane's WCS may differ from the signal's
_TO_WEIGHT = {
    "variance": lambda variance: 1 / variance.astype(float),
    "sigma": lambda sigma: np.sign(sigma) / sigma.astype(float) ** 2,
    PRIMARY_BEAM: lambda response: np.maximum(response, 0).astype(float) ** 2,
}


@dataclass(frozen=True, eq=False)
class OpenField:
    field: Field
    sky: Sky
    roles: Roles
    part: Box  # the part of the file's map that --within leaves


def open_field(reader: Reader, argument: str, settings: Settings) -> OpenField:
    roles = assign_roles(reader, argument, settings)
    coordinates = _coordinates(roles, settings)
    unit = _unit(roles, settings)
    options = {
        roles.weight: roles.weight_flag,
        roles.hits: "--coverage",
        roles.mask: "--coverage",
    }
    options |= dict.fromkeys(roles.noise, "--noise")
    for hdu, option in options.items():
        if hdu is not None:
            _check_match(reader, hdu, coordinates, option, check_wcs=not settings.pixel_size)
    _report(roles)
    coordinates.check_frame()
    choice = Choice(reader, settings.mask, settings.within, coordinates)
    coordinates = choice.coordinates
    grid = choice.coordinates.grid
    signal: Plane = roles.signal.plane(roles.signal_plane)
    if roles.mask:
        signal = _masked(signal, roles.mask, roles)
    signal = choice.signal(signal)
    if coordinates.leaves_the_sky:
        log.debug("pixels that have no position on the sky are taken as unobserved")
        signal = SkyOnly(signal, coordinates)
    factors = [_unit_factor(reader, hdu, roles, settings) for hdu in roles.noise]
    noise = StoredRealizations(roles.noise, factors, roles.noise_planes) if roles.noise else None
    field = Field(
        roles.signal.label if len(roles.file.images) > 1 else str(roles.file.path),
        signal,
        choice.weight(_weight(roles)),
        grid,
        choice.noise(noise),
        gaussian_beam(roles, settings, grid),
        beam_image(reader, roles, settings, grid),
        unit.area(grid.area),
        distortion_of(coordinates, unit.is_per_pixel),
    )
    target = roles.file.text("OBJECT") or roles.file.text("SOURCE")
    return OpenField(field, Sky(coordinates, unit, target), roles, choice.box)


def _masked(signal: Plane, hdu: Hdu, roles: Roles) -> Plane:
    log.debug("pixels that are not 0 in %s are taken as unobserved", hdu.label)
    mask = hdu.plane(roles.signal_plane if hdu.plane_count == roles.signal.plane_count else 0)
    # Nothing but its form says that this mask is CCDData's, and in other masks 1 is good.
    if roles.layout.is_generic and not (roles.weight and "UTYPE" in roles.weight.cards):
        step = 1 + max(signal.shape) // _JUDGED_SIDE
        hidden = thinned(mask, step)[np.abs(thinned(signal, step)) > 0] != 0
        if 2 * hidden.sum() > hidden.size:
            log.warning(
                "%s hides most of the map, since 1 is taken as bad; if 1 is good, give --layout "
                "image, and pass that HDU with --within",
                hdu.label,
            )
    return DerivedPlane(
        lambda values, bad: np.where(bad == 0, values, np.nan), signal.dtype, signal, mask
    )


def _choices(roles: Roles, label: Callable[[Hdu], str]) -> str:
    """The HDUs that were chosen, in words for the log."""
    parts = [f"{label(roles.signal)} (layout {roles.layout.name})"]
    if roles.weight:
        parts.append(f"{roles.weight_kind} {label(roles.weight)}")
    if roles.mask:
        parts.append(f"mask {label(roles.mask)}")
    if image := roles.kernel or roles.beam:
        parts.append(f"{'kernel' if roles.kernel else 'beam'} {label(image)}")
    if count := sum(map(len, roles.noise_planes)):
        plural = "s" if count > 1 else ""
        more = " on" if len(roles.noise) > 1 else ""
        parts.append(f"{count} noise realization{plural} from {label(roles.noise[0])}{more}")
    return ", ".join(parts)


def _report(roles: Roles) -> None:
    def brief(hdu: Hdu) -> str:
        is_named = hdu is roles.signal or hdu.path != roles.file.path
        return f"{hdu.path.name if is_named else ''}[{hdu.name or hdu.index}]"

    log.info("read: %s", _choices(roles, brief))
    log.debug("in full: %s", _choices(roles, lambda hdu: hdu.label))
    if roles.stokes != "I":
        log.info(
            "%s holds Stokes %s, not I, and so do the fluxes", roles.signal.label, roles.stokes
        )
    if roles.weight is None:
        log.warning(
            "%s comes with no weights, so its coverage is taken as uniform unless its noise is "
            "clearly uneven; if there is a weight map, pass it with --coverage, --variance or "
            "--sigma",
            roles.file.path,
        )
    if evidence := sign_of_filtering(roles):
        log.warning(
            "%s is already filtered, to judge by %s; filtering it again loses depth and "
            "biases fluxes, so use the unfiltered map",
            roles.file.path,
            evidence,
        )


def sign_of_filtering(roles: Roles) -> str | None:
    """What shows that the map has already been filtered for sources, in words, if anything does."""
    layout = roles.layout
    name = roles.signal.name
    if re.search(layout.filtered, roles.file.path.name):
        return "its name"
    if re.fullmatch(layout.filtered_planes, name, re.I) or _FILTERED_PLANE.search(name):
        return f"the name of its HDU, {name}"
    for cards in (roles.signal.cards, roles.file.primary):
        for keyword in _DESCRIBING_CARDS:
            if _FILTERED.search(cards.text(keyword)):
                return f"its {keyword} card"
        if _FILTERED.search(" ".join(cards.history)):
            return "its HISTORY"
    return None


def _coordinates(roles: Roles, settings: Settings) -> Coordinates:
    signal = roles.signal
    primary = roles.file.primary
    cards = wcs_cards(signal.cards, primary) or wcs_cards(primary, primary)
    if settings.pixel_size:
        if cards:
            log.warning(
                "--pixel-size replaces the WCS of %s, so there are no sky positions", signal.label
            )
        cards = plain_cards(settings.pixel_size)
    elif ignores_sip(signal.cards):
        log.warning(
            "%s has SIP distortion cards, but its CTYPE does not end in -SIP, so they are ignored; "
            "delete them, or add -SIP to CTYPE1 and CTYPE2 if they do apply",
            signal.label,
        )
    if not cards:
        raise AztecfiltError(
            f"{signal.label} has no WCS (no CDELT or CD cards), so its pixel size is unknown; "
            "give it with --pixel-size"
        )
    return Coordinates(cards, signal.shape[-2:], signal.label)


def _check_match(
    reader: Reader, hdu: Hdu, coordinates: Coordinates, option: str, check_wcs: bool
) -> None:
    """Refuse an HDU whose shape or WCS is not the signal's. `option` is the flag to replace it."""
    height, width = coordinates.shape
    remedy = f"pass the matching map with {option}"
    if hdu.shape[-2:] != coordinates.shape:
        raise AztecfiltError(
            f"{hdu.label} is {hdu.shape[-1]}×{hdu.shape[-2]} but the signal is {width}×{height}; "
            f"{remedy}"
        )
    if not check_wcs or not all(key in hdu.cards for key in ("CTYPE1", "CRVAL1", "CRPIX1")):
        return
    cards = wcs_cards(hdu.cards, reader.open(hdu.path).primary)
    if cards and cards != coordinates.cards:
        x, y = np.meshgrid(np.linspace(0, width - 1, 3), np.linspace(0, height - 1, 3))
        other = Coordinates(cards, coordinates.shape, hdu.label)
        apart = coordinates.separation(other, x.ravel(), y.ravel()) / coordinates.grid.size
        if apart > _WCS_TOLERANCE:
            raise AztecfiltError(
                f"{hdu.label} has another WCS than the signal: their pixels lie up to {apart:.3g} "
                f"pixels apart; {remedy}"
            )


def _unit_text(hdu: Hdu) -> str:
    return next(filter(None, map(hdu.cards.text, _UNIT_CARDS)), "")


def _unit(roles: Roles, settings: Settings) -> MapUnit:
    stated = _unit_text(roles.signal) or _unit_text(roles.file.hdus[0])
    text = settings.unit or roles.layout.full_unit(roles.file, stated)
    unit = parse_unit(text or roles.layout.unit(roles.file))
    unit = at_frequency(unit, settings.frequency, roles.signal.label)
    if settings.unit and not (unit.fits or unit.millijansky):
        raise UsageError(f"--unit cannot be {text!r}: expected one such as mJy/beam, MJy/sr or K")
    if not (unit.fits or unit.millijansky):
        log.warning(
            "%s has %s, so fluxes stay in the map's own; give it with --unit",
            roles.signal.label,
            f"the unknown unit {unit.text!r}" if unit.text else "no unit",
        )
    elif not (unit.millijansky or settings.unit or unit.is_instrumental):
        log.warning(
            "%s is in %s, which cannot be turned into mJy, so fluxes stay in that unit; if it is "
            "wrong, give --unit",
            roles.signal.label,
            unit.text,
        )
    return unit


def _unit_factor(reader: Reader, noise: Hdu, roles: Roles, settings: Settings) -> float:
    """The factor from a realization's unit to the signal's. --unit applies to both."""
    own = roles.layout.full_unit(reader.open(noise.path), _unit_text(noise))
    signal = roles.layout.full_unit(roles.file, _unit_text(roles.signal))
    if settings.unit or not own or not signal or own == signal:
        return 1.0
    first = parse_unit(own)
    second = parse_unit(signal)
    if first.millijansky and second.millijansky and first.per == second.per:
        return first.millijansky / second.millijansky
    if first.fits and second.fits and first.fits != second.fits:
        raise AztecfiltError(
            f"{noise.label} is in {own} but the signal is in {signal}; convert it, or if the "
            "header is wrong, give the unit of both with --unit"
        )
    return 1.0


def _weight(roles: Roles) -> Plane | None:
    if roles.weight is None:
        return None
    matched = roles.weight.plane_count == roles.signal.plane_count
    if not matched and roles.weight.plane_count > 1 and not roles.layout.stokes_cube:
        raise AztecfiltError(
            f"{roles.weight.label} is a cube of {roles.weight.plane_count} planes, unlike the "
            f"signal; pass the matching map with {roles.weight_flag}"
        )
    weight: Plane = roles.weight.plane(roles.signal_plane if matched else 0)
    if roles.weight_kind in _TO_WEIGHT:
        weight = DerivedPlane(_TO_WEIGHT[roles.weight_kind], float, weight)
    # The scale of the weights matters only with --eta, so a unit that makes no sense is ignored.
    own = parse_unit(_unit_text(roles.weight))
    signal = parse_unit(_unit_text(roles.signal))
    is_sigma = roles.weight_kind == "sigma"
    if is_sigma and own.millijansky and signal.millijansky and own.per == signal.per:
        factor = (signal.millijansky / own.millijansky) ** 2
        weight = DerivedPlane(lambda w: w * factor, float, weight)
    if roles.hits is not None:
        weight = DerivedPlane(
            lambda w, hits: np.where(hits > 0, w, 0), float, weight, roles.hits.plane()
        )
    return weight
