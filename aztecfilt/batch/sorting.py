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


@dataclass(frozen=True)
class Field:
    """`bands` go by rising beam. That of a map whose band cannot be told is named ""."""

    name: str
    bands: dict[str, list[Sighted]]


def sort_maps(files: Iterable[Sighted]) -> tuple[list[Field], list[Sighted]]:
    """The fields, and the files that are left out."""
    files = list(files)
    maps, left_out = [], {each.path: each for each in files if each.reason}
    held: dict[int, str] = {}
    # A coadd gives way to the maps that it is made of.
    for each in sorted(files, key=lambda each: len(each.fingerprints)):
        if same := next((held[mark] for mark in each.fingerprints if mark in held), None):
            left_out[each.path] = replace(each, reason=f"it repeats {Path(same).name}")
        elif not each.reason:
            held |= dict.fromkeys(each.fingerprints, each.path)
            maps.append(each)
    told = [each for each in maps if _band_name(each)]
    groups = _overlapping(told) + [[each] for each in maps if not _band_name(each)]
    names = _distinct(_field_name(group) for group in groups)
    fields = [Field(name, _by_band(group)) for name, group in zip(names, groups, strict=True)]
    return fields, [left_out[each.path] for each in files if each.path in left_out]


def _band_name(each: Sighted) -> str:
    gigahertz = each.frequencies.get(_GIGAHERTZ)
    wavelength = next(iter(each.frequencies.values()), None)
    return each.band or (
        f"{gigahertz:.3g}GHz" if gigahertz else f"{wavelength:g}" if wavelength else ""
    )


def _overlapping(maps: list[Sighted]) -> list[list[Sighted]]:
    """Groups that are linked by shared sky. Maps in offsets share it if they name one target."""
    places = {each.path: np.array(each.outline) for each in maps}

    def touch(one: Sighted, other: Sighted) -> bool:
        if one.axes != other.axes or (one.axes != "sky" and not one.target == other.target != ""):
            return False
        ours, theirs = places[one.path], places[other.path]
        near = 0.75 * max(one.spacing, other.spacing)
        if (ours.min(0) - theirs.max(0) > near).any() or (theirs.min(0) - ours.max(0) > near).any():
            return False
        return bool(np.linalg.norm(ours[:, None] - theirs, axis=-1).min() < near)

    groups: list[list[Sighted]] = []
    for each in maps:
        linked = [group for group in groups if any(touch(each, other) for other in group)]
        if not linked:
            groups.append([each])
            continue
        linked[0] += [*(other for group in linked[1:] for other in group), each]
        groups = [group for group in groups if not any(group is gone for gone in linked[1:])]
    return groups


def _by_band(maps: list[Sighted]) -> dict[str, list[Sighted]]:
    def alike(one: Sighted, other: Sighted) -> bool:
        shared = one.frequencies.keys() & other.frequencies.keys()
        tuned = [abs(math.log(one.frequencies[key] / other.frequencies[key])) for key in shared]
        named = one.band == other.band != "" or (bool(shared) and not (one.band and other.band))
        beams = abs(math.log(one.beam / other.beam)) if one.beam else 0
        return (
            named
            and max(tuned, default=0) <= SAME_BAND
            and beams <= SAME_BEAM
            and one.unit == other.unit
        )

    groups: list[list[Sighted]] = []
    for each in maps:
        if own := next((group for group in groups if alike(each, group[0])), None):
            own.append(each)
        else:
            groups.append([each])
    groups.sort(key=lambda group: group[0].beam)
    names = _distinct(re.sub(r"\W", "_", _band_name(group[0])) for group in groups)
    return dict(zip(names, groups, strict=True))


def _field_name(maps: list[Sighted]) -> str:
    """A map of no known band is named after its file, since others may share its place."""
    targets = Counter(each.target for each in maps if each.target)
    name = Path(maps[0].path).name.split(".fit")[0]
    if _band_name(maps[0]):
        name = targets.most_common(1)[0][0] if targets else maps[0].place_name or name
    return re.sub(r"[^\w+-]+", "_", name).strip("_-")[:80] or "field"


def _distinct(names: Iterable[str]) -> list[str]:
    """Even on a disk that knows no case."""
    taken: dict[str, str] = {}
    for name in names:
        trials = (name if count == 1 else f"{name}_{count}" for count in range(1, len(taken) + 2))
        own = next(trial for trial in trials if trial.lower() not in taken)
        taken[own.lower()] = own
    return list(taken.values())
