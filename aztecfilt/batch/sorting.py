"""A download's maps, by field and by band."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from aztecfilt.batch.contents import Sighted
from aztecfilt.model.settings import SAME_BAND, SAME_BEAM

_GIGAHERTZ = "{:.4g} GHz"
# A joint grid may have this many times the pixels of the largest map, or else this many in all.
_MOST_ENLARGEMENT = 100
_MODEST_PIXELS = 4096**2


@dataclass(frozen=True)
class Field:
    """`bands` go by rising beam. That of a map whose band cannot be told is named ""."""

    name: str
    bands: dict[str, list[Sighted]]


def sort_maps(
    files: Iterable[Sighted], same_beam: float = SAME_BEAM
) -> tuple[list[Field], list[Sighted]]:
    """The fields, and the files that are left out. `same_beam` is as in `are_one_band`."""
    files = _without_by_products(_without_copies(list(files)))
    maps = [each for each in files if not each.reason]
    told = [each for each in maps if _band_name(each)]
    groups = _overlapping(told) + [[each] for each in maps if not _band_name(each)]
    names = distinct(_field_name(group) for group in groups)
    fields = [
        Field(name, _by_band(group, same_beam)) for name, group in zip(names, groups, strict=True)
    ]
    left_out = [each for each in files if each.reason]
    return fields, [_judged(each, maps) for each in left_out]


def _without_copies(files: list[Sighted]) -> list[Sighted]:
    held: dict[int, str] = {}
    result = list(files)
    # A coadd gives way to the maps that it is made of.
    for index, each in sorted(enumerate(files), key=lambda pair: len(pair[1].fingerprints)):
        if each.reason:
            continue
        if same := next((held[mark] for mark in each.fingerprints if mark in held), None):
            result[index] = replace(each, reason=f"it repeats {Path(same).name}")
        else:
            held |= dict.fromkeys(each.fingerprints, each.path)
    return result


def _without_by_products(files: list[Sighted]) -> list[Sighted]:
    """A map of another quantity is run only if there is no plain map of its place."""
    plain = [each for each in files if not (each.reason or each.quantity)]
    result = []
    for each in files:
        main = None
        if each.quantity and not each.reason:
            main = next((other for other in plain if share_sky(each, other)), None)
        reason = main and f"it is {each.quantity}, and {Path(main.path).name} is run in its place"
        result.append(replace(each, reason=reason, is_missed=True) if reason else each)
    return result


def _judged(left_out: Sighted, maps: list[Sighted]) -> Sighted:
    """Nothing is missed where another map of the same band and place is run."""
    has_twin = bool(left_out.outline) and any(
        _band_name(each) == _band_name(left_out) and share_sky(each, left_out) for each in maps
    )
    return replace(left_out, is_missed=False) if has_twin else left_out


def as_epochs(files: Iterable[Sighted], same_beam: float) -> list[Sighted]:
    """Maps that name no band or no place are given one, and share a band if their beams agree."""
    widths: list[float] = []
    result = []
    for each in files:
        if each.axes != "sky":
            each = replace(each, target=each.target or "field")
        if not (each.beam or _band_name(each)):
            each = replace(each, band="unnamed")
        if not _band_name(each):
            alike = [width for width in widths if abs(math.log(each.beam / width)) <= same_beam]
            if not alike:
                widths.append(each.beam)
            each = replace(each, band=f"{(alike or widths[-1:])[0]:.2g}arcsec")
        result.append(each)
    return result


def _band_name(each: Sighted) -> str:
    gigahertz = each.frequencies.get(_GIGAHERTZ)
    wavelength = next(iter(each.frequencies.values()), None)
    return each.band or (
        f"{gigahertz:.3g}GHz" if gigahertz else f"{wavelength:g}" if wavelength else ""
    )


def share_sky(one: Sighted, other: Sighted) -> bool:
    """Maps in offsets do if they name one target."""
    if one.axes != other.axes or (one.axes != "sky" and not one.target == other.target != ""):
        return False
    ours, theirs = one.places, other.places
    near = 0.75 * max(one.spacing, other.spacing)
    if (ours.min(0) - theirs.max(0) > near).any() or (theirs.min(0) - ours.max(0) > near).any():
        return False
    return bool(np.linalg.norm(ours[:, None] - theirs, axis=-1).min() < near)


def are_one_field(one: Sighted, other: Sighted) -> bool:
    """Whether they can be joined. An all-sky map and an interferometer's fit no common grid."""
    pair = (one, other)
    if one.pixel_size and other.pixel_size:
        widest = max(each.pixels * each.pixel_size**2 for each in pair)
        on_one_grid = widest / min(each.pixel_size for each in pair) ** 2
        if on_one_grid > max(_MOST_ENLARGEMENT * max(one.pixels, other.pixels), _MODEST_PIXELS):
            return False
    return share_sky(one, other)


def are_one_band(one: Sighted, other: Sighted, same_beam: float = SAME_BEAM) -> bool:
    """Whether they show the same quantity, so that they may be repeats.

    The logarithms of their beams' widths may differ by `same_beam`.
    """
    shared = one.frequencies.keys() & other.frequencies.keys()
    tuned = [abs(math.log(one.frequencies[key] / other.frequencies[key])) for key in shared]
    named = one.band == other.band != "" or (bool(shared) and not (one.band and other.band))
    beams = abs(math.log(one.beam / other.beam)) if one.beam and other.beam else 0
    return (
        named
        and max(tuned, default=0) <= SAME_BAND
        and beams <= same_beam
        and (one.unit, one.quantity) == (other.unit, other.quantity)
    )


def _overlapping(maps: list[Sighted]) -> list[list[Sighted]]:
    """Groups that are linked by shared sky."""
    groups: list[list[Sighted]] = []
    for each in maps:
        linked = [group for group in groups if any(are_one_field(each, other) for other in group)]
        if not linked:
            groups.append([each])
            continue
        linked[0] += [*(other for group in linked[1:] for other in group), each]
        groups = [group for group in groups if not any(group is gone for gone in linked[1:])]
    return groups


def _by_band(maps: list[Sighted], same_beam: float) -> dict[str, list[Sighted]]:
    groups: list[list[Sighted]] = []
    for each in maps:
        alike = (group for group in groups if are_one_band(each, group[0], same_beam))
        if own := next(alike, None):
            own.append(each)
        else:
            groups.append([each])
    groups.sort(key=lambda group: group[0].beam)
    names = distinct(re.sub(r"\W", "_", _band_name(group[0])) for group in groups)
    return dict(zip(names, groups, strict=True))


def _field_name(maps: list[Sighted]) -> str:
    """A map of no known band is named after its file, since others may share its place."""
    targets = Counter(each.target for each in maps if each.target)
    name = Path(maps[0].path).name.split(".fit")[0]
    if _band_name(maps[0]):
        name = targets.most_common(1)[0][0] if targets else maps[0].place_name or name
    return re.sub(r"[^\w+-]+", "_", name).strip("_-")[:80] or "field"


def distinct(names: Iterable[str]) -> list[str]:
    """Even on a disk that knows no case. Of two that clash, the first keeps its name."""
    taken: dict[str, str] = {}
    for name in names:
        trials = (name if count == 1 else f"{name}_{count}" for count in range(1, len(taken) + 2))
        own = next(trial for trial in trials if trial.lower() not in taken)
        taken[own.lower()] = own
    return list(taken.values())
