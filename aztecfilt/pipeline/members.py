"""The maps that a command combines, and the checks that they belong together."""

import contextlib
import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from aztecfilt.io.fitsfiles.reader import Held, Reader
from aztecfilt.io.ledger import Signature, signature_of
from aztecfilt.io.maps.dates import mjd_of
from aztecfilt.io.maps.identity import band_name, fingerprints_of, frequencies, identifiers
from aztecfilt.io.maps.opening import OpenField, open_field
from aztecfilt.io.maps.sky import Sky
from aztecfilt.io.products.provenance import observed
from aztecfilt.model.errors import AztecfiltError, UsageError
from aztecfilt.model.settings import SAME_BAND, Settings
from aztecfilt.runtime.quiet import quietly

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Member:
    """What is kept of a map between its readings. It holds no open file.

    `files` are all that it is read from, each with what tells whether it has changed.
    """

    source: str
    settings: Settings
    sky: Sky
    band: str
    frequencies: dict[str, float]
    identifiers: frozenset[str]
    fingerprints: list[int]
    observed: dict[str, str]
    held: Held
    mjd: float
    files: dict[str, Signature | None]

    def open(self) -> OpenField:
        with quietly():
            return open_field(Reader(self.held), self.source, self.settings)


@contextlib.contextmanager
def leaving_out_unreadable(source: str, tolerant: bool) -> Iterator[None]:
    try:
        yield
    except AztecfiltError as error:
        if not tolerant or isinstance(error, UsageError):
            raise
        # As one text, since messages of one form may be said only once.
        log.warning(f"{source} is left out until it changes: {error}")


def read_members(
    reader: Reader, sources: Sequence[str], settings: Sequence[Settings], tolerant: bool = False
) -> list[Member]:
    """Each kind of warning is given once. If `tolerant`, a map that cannot be read is left out."""
    members: list[Member] = []
    fingerprints: dict[int, str] = {}
    with quietly(logging.WARNING, once=True):
        for source, own in zip(sources, settings, strict=True):
            # A reader of its own, so that what it has decompressed is let go.
            its_reader = Reader(reader.held)
            own_prints = []
            with leaving_out_unreadable(source, tolerant):
                opened = open_field(its_reader, source, own)
                own_prints = fingerprints_of(opened)
            if not own_prints:
                continue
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
            identity = band_name(opened), frequencies(opened, own.frequency), identifiers(opened)
            mjd = mjd_of(opened.roles.file)
            files = {str(path): signature_of(path) for path in its_reader.paths}
            members.append(
                Member(
                    source,
                    own,
                    sky,
                    *identity,
                    own_prints,
                    observed(opened),
                    reader.held,
                    mjd,
                    files,
                )
            )
            for path in its_reader.paths:
                reader.note(path)
    if not members:
        raise AztecfiltError(
            f"neither {sources[0]} nor any other map can be read; see the warnings"
        )
    return members


def check_one_band(members: Sequence[Member]) -> None:
    named, tuned = [each for each in members if each.band], dict[str, Member]()
    unlike = [
        (each, each.band, named[0], named[0].band) for each in named if each.band != named[0].band
    ]
    for each in members:
        for form, value in each.frequencies.items():
            usual = (first := tuned.setdefault(form, each)).frequencies[form]
            if abs(math.log(value / usual)) > SAME_BAND:
                unlike.append((each, form.format(value), first, form.format(usual)))
    for one, its_band, other, other_band in unlike:
        raise AztecfiltError(
            f"{one.source} is in the band {its_band}, but {other.source} is in {other_band}; coadd "
            "each band by itself, and join the bands with `aztecfilt multiband`"
        )
