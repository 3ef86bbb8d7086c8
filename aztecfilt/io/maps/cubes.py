"""Which plane of a cube is the map, and which Stokes parameter a plane holds."""

import numpy as np

from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.instruments.layout import Layout
from aztecfilt.model.errors import AztecfiltError

# The values of a STOKES axis, from the FITS standard.
_STOKES_NAMES = dict(enumerate(("I", "Q", "U", "V"), 1)) | {
    -code: name for code, name in enumerate(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), 1)
}
# A header may keep the cards of an axis that was dropped from its image.
_LATER_AXES = range(3, 7)


def plane_of(signal: Hdu, layout: Layout, band: str | None) -> int:
    """The plane that --band numbers, or else Stokes I."""
    count = signal.plane_count
    if count == 1:
        return 0
    if band and band.isdecimal() and 1 <= int(band) <= count:
        return int(band) - 1
    remedy = f"choose one with --band 1 to --band {count}"
    if band or not _holds_only_stokes(signal, layout):
        raise AztecfiltError(f"{signal.label} is a cube of {count} planes; {remedy}")
    if _stokes_axis(signal) is None:
        return 0
    names = [stokes_at(signal, plane) for plane in range(count)]
    if not all(names):
        raise AztecfiltError(
            f"{signal.label} has a STOKES axis whose values are not those of the FITS standard, "
            f"so any plane could be I; {remedy}"
        )
    if "I" not in names:
        raise AztecfiltError(
            f"{signal.label} holds Stokes {', '.join(names)}, but not I; {remedy}, or make an "
            "image of I"
        )
    return names.index("I")


def planes_like(noise: Hdu, signal: Hdu, plane: int, layout: Layout) -> range:
    """The planes of `noise` to use: all, or only the signal's own if both are Stokes cubes."""
    is_alike = noise.plane_count == signal.plane_count > 1
    if is_alike and _holds_only_stokes(noise, layout):
        return range(plane, plane + 1)
    return range(noise.plane_count)


def _holds_only_stokes(cube: Hdu, layout: Layout) -> bool:
    """Whether the planes differ in their Stokes parameter and in nothing else."""
    axis = _stokes_axis(cube)
    if axis is None:
        return layout.stokes_cube
    return axis <= len(cube.shape) and cube.shape[-axis] == cube.plane_count


def stokes_at(hdu: Hdu, plane: int) -> str:
    """A plane's Stokes parameter, such as I, V or RR, or "" if the header does not say."""
    axis = _stokes_axis(hdu)
    if axis is None:
        stated = hdu.cards.text("STOKES").upper()
        return stated if stated in _STOKES_NAMES.values() else ""

    def number(keyword: str, default: float) -> float:
        value = hdu.cards.number(keyword)
        return default if value is None else value

    indices = np.unravel_index(plane, hdu.shape[:-2])[::-1]
    pixel = 1 + dict(enumerate(indices, 3)).get(axis, 0)
    step = number(f"CD{axis}_{axis}", number(f"CDELT{axis}", 1) * number(f"PC{axis}_{axis}", 1))
    code = number(f"CRVAL{axis}", 0) + step * (pixel - number(f"CRPIX{axis}", 0))
    return _STOKES_NAMES.get(round(code), "")


def _stokes_axis(hdu: Hdu) -> int | None:
    return next((n for n in _LATER_AXES if hdu.cards.text(f"CTYPE{n}").upper() == "STOKES"), None)
