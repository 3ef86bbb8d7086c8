"""The maps that a command combines, and the checks that they belong together."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from aztecfilt.io.fitsfiles.reader import Reader, expand, split_selector
from aztecfilt.io.maps.identity import band_name, fingerprints_of, frequency
from aztecfilt.io.maps.opening import OpenField, open_field
from aztecfilt.io.maps.sky import Sky
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.settings import Settings
from aztecfilt.runtime.quiet import quietly

_SAME_BAND = 0.05  # Frequencies this near are one band, tuned a little differently.


@dataclass(frozen=True, eq=False)
class Member:
    """What is kept of a map between its readings. It holds no pixels and no open file."""

    source: str
    settings: Settings
    sky: Sky
    band: str
    frequency: float | None
    paths: list[Path]
    fingerprints: list[int]

    def open(self) -> OpenField:
        with quietly():
            return open_field(Reader(), self.source, self.settings)


def matching_maps(pattern: str) -> list[str]:
    """The maps that a path or a glob names, each with any [HDU] that it gave."""
    path, selector = split_selector(pattern)
    return [f"{found}[{selector}]" if selector else str(found) for found in expand(path)]


def read_members(sources: Sequence[str], settings: Sequence[Settings]) -> list[Member]:
    """Each kind of warning is given once, for the first map that has it."""
    members: list[Member] = []
    fingerprints: dict[int, str] = {}
    with quietly(logging.WARNING, once=True):
        for source, own in zip(sources, settings, strict=True):
            reader = Reader()
            opened = open_field(reader, source, own)
            own_prints = fingerprints_of(opened)
            for fingerprint in fingerprints.keys() & own_prints:
                same = fingerprint == own_prints[0] and any(
                    fingerprint == each.fingerprints[0] for each in members
                )
                raise AztecfiltError(
                    f"{source} {'is the same map as' if same else 'shares a map with'} "
                    f"{fingerprints[fingerprint]}, which would count twice; leave one of them out"
                )
            fingerprints |= dict.fromkeys(own_prints, source)
            sky = replace(opened.sky, coordinates=replace(opened.sky.coordinates, label=source))
            members.append(
                Member(
                    source, own, sky, band_name(opened), frequency(opened), reader.paths, own_prints
                )
            )
    return members


def check_one_band(members: Sequence[Member]) -> None:
    named = [each for each in members if each.band]
    tuned = [(each, each.frequency) for each in members if each.frequency and each.frequency > 0]
    unlike = [
        (each, each.band, named[0], named[0].band) for each in named if each.band != named[0].band
    ]
    unlike += [
        (each, f"{value:g}", tuned[0][0], f"{tuned[0][1]:g}")
        for each, value in tuned
        if abs(math.log(value / tuned[0][1])) > _SAME_BAND
    ]
    for one, its_band, other, other_band in unlike:
        raise AztecfiltError(
            f"{one.source} is in the band {its_band}, but {other.source} is in {other_band}; coadd "
            "each band by itself, and join the bands with `aztecfilt multiband`"
        )
