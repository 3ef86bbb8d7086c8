"""Which layout a file has. A new instrument is one module, and one entry in `LAYOUTS`."""

from pathlib import Path

from aztecfilt.io.fitsfiles.reader import FitsFile
from aztecfilt.io.instruments.act import ACT, IVAR
from aztecfilt.io.instruments.aztec import AZTEC, MACANA
from aztecfilt.io.instruments.boa import BOA
from aztecfilt.io.instruments.ccddata import CCDDATA
from aztecfilt.io.instruments.crush import CRUSH
from aztecfilt.io.instruments.generic import GENERIC, OWN
from aztecfilt.io.instruments.interferometers import PBCOR
from aztecfilt.io.instruments.layout import Layout
from aztecfilt.io.instruments.mustang2 import MIDAS
from aztecfilt.io.instruments.nika2 import NIKA2, PIIC
from aztecfilt.io.instruments.pacs import PACS
from aztecfilt.io.instruments.scuba2 import SCUBA2
from aztecfilt.io.instruments.spire import SPIRE
from aztecfilt.io.instruments.toltec import TOLTEC
from aztecfilt.model.errors import UsageError
from aztecfilt.model.settings import nearest

# The first that recognises a file reads it. CRUSH comes early, since it serves many instruments.
# So does CCDData, which keeps an instrument's header but not its planes.
LAYOUTS = (
    MACANA,
    CCDDATA,
    AZTEC,
    CRUSH,
    TOLTEC,
    SCUBA2,
    NIKA2,
    SPIRE,
    PACS,
    BOA,
    MIDAS,
    PIIC,
    ACT,
    IVAR,
    PBCOR,
)


def files_beside(path: Path) -> list[Path]:
    """The files that some layout would read along with this map."""
    places = (p for layout in LAYOUTS for p in (*layout.weights, layout.kernel, layout.noise))
    found = (other for place in places if place and place.beside for other in place.files(path))
    return list(dict.fromkeys(found))


def layout_named(name: str) -> Layout:
    known = {layout.name: layout for layout in (OWN, *LAYOUTS, GENERIC)}
    if (key := name.lower().replace("-", "")) not in known:
        raise UsageError(
            f"--layout cannot be {name!r}; did you mean {nearest(key, known)}? "
            f"The layouts are {', '.join(known)}"
        )
    return known[key]


def detect_layout(file: FitsFile) -> Layout:
    has_signal = bool(file.named("signal"))
    for layout in LAYOUTS:
        # A map repacked under our names may well keep its instrument's header.
        names_its_signal = layout.signal != 0 and not layout.is_generic
        repacked = (
            has_signal
            and layout not in (CRUSH, MACANA)
            and (file.named("coverage") or names_its_signal)
        )
        if not repacked and layout.recognise(file):
            return layout
    return OWN if has_signal else GENERIC


def bands_in(file: FitsFile) -> tuple[str, ...]:
    """The values of --band that give all of a file's bands, or none if it needs no --band."""
    layout = detect_layout(file)
    bands = layout.whole_bands(file)
    # The planes beside a default one are other Stokes parameters, or parts of the same array.
    return tuple(bands) if len(bands) > 1 and not layout.default_band else ()
