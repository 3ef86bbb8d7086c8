"""Deciding which HDU is the signal, the weight, the kernel and the noise."""

import logging
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from aztecfilt.io.fitsfiles import limits
from aztecfilt.io.fitsfiles.hdus import Hdu
from aztecfilt.io.fitsfiles.reader import FitsFile, Reader, expand, listing, split_selector
from aztecfilt.io.instruments.ccddata import stated_kind
from aztecfilt.io.instruments.detection import detect_layout, layout_named
from aztecfilt.io.instruments.generic import GENERIC, OWN
from aztecfilt.io.instruments.layout import PRIMARY_BEAM, Layout, Place
from aztecfilt.io.instruments.toltec import TOLTEC
from aztecfilt.io.maps.cubes import plane_of, planes_like, stokes_at
from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.images import Floats, Plane
from aztecfilt.model.settings import Settings, flag
from aztecfilt.numerics.robust import robust_width
from aztecfilt.runtime.planes import read, thinned

log = logging.getLogger(__name__)

# A realization belongs to a map if their noise agrees to this share. A jackknife matches its map,
# while one observation is noisier than a coadd of two by 41%.
_NOISE_MISMATCH = 0.15
_UNIT_PEAK = 0.03  # A kernel whose peak is this near 1 makes no correction to the fluxes.
_STRAY_NEGATIVES = 0.01  # the share of an error map that resampling may leave below 0
_PROBED_ROWS = 16  # rows that are read to see whether a plane goes negative; several beams
_WEIGHT_KINDS = ("coverage", "variance", "sigma")
_BEAM_NAMES = "kernel|psf|beam|kernel_I"
_NEVER_A_SIGNAL = (
    r"mask|flags?|dq|quality|s/?n|snr|sig2noise.*|exposure|exptime|time|n?hits.*|psf|beam"
)


@dataclass(frozen=True, eq=False)
class Roles:
    """The HDU in each role. `signal_plane` is the map's plane, if the signal is a cube."""

    file: FitsFile
    layout: Layout
    band: str
    signal: Hdu
    signal_plane: int
    weight: Hdu | None
    weight_kind: str
    hits: Hdu | None
    mask: Hdu | None
    kernel: Hdu | None
    beam: Hdu | None
    noise: list[Hdu]

    @property
    def weight_flag(self) -> str:
        """The flag that would replace the weights."""
        return flag(self.weight_kind if self.weight_kind in _WEIGHT_KINDS else "coverage")

    @property
    def noise_planes(self) -> list[range]:
        """For each HDU of `noise`, the planes that are realizations of the signal's noise."""
        return [planes_like(hdu, self.signal, self.signal_plane, self.layout) for hdu in self.noise]

    @property
    def stokes(self) -> str:
        """The signal's Stokes parameter, which is I unless the file says otherwise."""
        if self.layout.band_ends_in_stokes and (band := self.layout.band_of(self.signal)):
            return band[-1].upper()
        return stokes_at(self.signal, self.signal_plane) or "I"


def assign_roles(reader: Reader, argument: str, settings: Settings) -> Roles:
    """Each role's HDU: the one that a flag names, or else the one that the file's layout gives."""
    path, selector = split_selector(argument)
    file = _sky_file(reader, path, "a map")
    layout = layout_named(settings.layout) if settings.layout else detect_layout(file)
    weight, kind = _given_weight(reader, settings)
    kernel = None
    if settings.kernel:
        kernel = _named_image(reader, settings.kernel, "--kernel", _BEAM_NAMES)
    beam = None
    if settings.beam:
        beam = _named_image(reader, settings.beam, "--beam", f"{_BEAM_NAMES}|image|signal|signal_I")
    if selector is None:
        band = _band(file, layout, settings.band)
    else:
        signal = _one(_images(file.select(selector), argument), "the signal", f"'{path}[N]'")
        band = layout.band_of(signal) or layout.default_band or settings.band or ""
    noise = [hdu for each in settings.noise for hdu in _named_noise(reader, each, layout, band)]
    taken = {hdu for hdu in (weight, kernel, beam, *noise) if hdu}
    if selector is None:
        signal = _signal(file, layout, band, taken)

    def at(place: Place | None) -> list[Hdu]:
        """The HDUs at this place that have no other role."""
        if place is None:
            return []
        paths = place.files(file.path)
        _check_count(len(paths), argument)
        files: Iterable[FitsFile] = map(reader.open, paths)
        # A realization that names its map belongs to no other.
        files = (
            f
            for f in files
            if f is file or Path(f.text("DATAFILE")).name in ("", _stored_name(file))
        )
        found = [hdu for other in files for hdu in _images_at(other, place, band)]
        return [hdu for hdu in found if hdu is not signal and hdu not in taken]

    found_noise = at(layout.own_noise) or at(layout.noise)
    weights = {hdu: k for place, k in layout.weights.items() for hdu in at(place)}
    if layout.is_generic and len(found_noise) == 1 and is_rms_map(found_noise[0]):
        weights = weights or {found_noise[0]: "sigma"}
        found_noise = []
    if weight is None and (weight := _best_weight(weights, layout, signal)):
        kind = stated_kind(weight) or weights[weight]
    if not (kernel or beam or settings.fwhm or settings.psf) and (kernels := at(layout.kernel)):
        kernel = _one(kernels, "the kernel", f"--kernel '{path}[N]'")
    if settings.fwhm == "fit" and not (kernel or beam or settings.psf):
        _warn_of_unused_kernel(at(layout.kernel))
    if layout.shared_noise and found_noise and not (noise or _same_noise(found_noise[0], signal)):
        log.info("%s has another noise level than the map, so it is not used", found_noise[0].path)
        found_noise = []
    noise = _distinct(noise or found_noise, signal, argument)
    hits = next(iter(at(layout.hits)), None)
    mask = next(iter(at(layout.mask)), None)
    plane = plane_of(signal, layout, settings.band)
    return Roles(file, layout, band, signal, plane, weight, kind, hits, mask, kernel, beam, noise)


def _given_weight(reader: Reader, settings: Settings) -> tuple[Hdu | None, str]:
    """The HDU that --coverage, --variance or --sigma names, if any does, and its kind."""
    weight = None
    kind = "coverage"
    for name in _WEIGHT_KINDS:
        if given := getattr(settings, name):
            patterns = [str(place.hdu) for place, k in GENERIC.weights.items() if k == name]
            weight = _named_image(reader, given, flag(name), patterns[0])
            kind = name
            if (stated := stated_kind(weight)) not in ("", name):
                raise AztecfiltError(
                    f"{weight.label} is not for {flag(name)}, since its UTYPE is "
                    f"{weight.cards.text('UTYPE')}; pass it with {flag(stated)}"
                )
    return weight, kind


def _best_weight(kinds: dict[Hdu, str], layout: Layout, signal: Hdu) -> Hdu | None:
    """The first usable candidate. `kinds` has them in the layout's order of preference."""
    usable = (hdu for hdu in kinds if kinds[hdu] != PRIMARY_BEAM or _is_primary_beam(hdu, signal))
    if (best := next(usable, None)) is None:
        return None
    rivals = [hdu for hdu in kinds if hdu.path == best.path]
    if layout is OWN:
        rivals = [hdu for hdu in rivals if hdu.name.upper() == "COVERAGE"] or rivals
    elif not layout.is_generic:
        rivals = [hdu for hdu in rivals if hdu.name == best.name]
    return _one(rivals, "the weight", f"--coverage, --variance or --sigma '{best.path}[N]'")


def _is_primary_beam(hdu: Hdu, signal: Hdu) -> bool:
    """Whether the HDU can be the signal's primary beam, with a warning if it cannot.

    The image may have been cut since it was made, and a dirty beam may be called "beam" too.
    """
    if hdu.shape[-2:] != signal.shape[-2:]:
        cause = "has another size than the image"
    elif not _is_positive(hdu.plane()):
        cause = "is not positive"
    else:
        return True
    log.warning(
        "%s %s, so it is not used as the primary beam; pass that beam's square with --coverage",
        hdu.path,
        cause,
    )
    return False


def _warn_of_unused_kernel(kernels: list[Hdu]) -> None:
    if not kernels:
        return
    peak = np.nan_to_num(read(kernels[0].plane())).max()
    if abs(peak - 1) > _UNIT_PEAK:
        log.warning(
            "--fwhm fit replaces %s, whose peak of %.2g corrects the fluxes for the pipeline's "
            "losses; leave it out to keep that correction",
            kernels[0].label,
            peak,
        )


def _sky_file(reader: Reader, path: str, wanted: str) -> FitsFile:
    """Open a file that must hold a flat, unfiltered image. `wanted` says what it is for."""
    file = reader.open(path)
    kind = file.primary.text("AZKIND")
    if kind and kind != "field" and not (kind == "psf" and wanted in ("--kernel", "--beam")):
        raise AztecfiltError(
            f"{path} is a {kind} product of aztecfilt, not {wanted}; pass the unfiltered original"
        )
    if is_healpix(file):
        raise AztecfiltError(
            f"{path} is a HEALPix map, and only flat images can be searched; cut one from it, with "
            "reproject.reproject_from_healpix or healpy.gnomview, and save that with its WCS"
        )
    _images(file.hdus, path)
    return file


def is_healpix(file: FitsFile) -> bool:
    """Whether the file holds a table of HEALPix pixels, and no image."""
    return not file.images and any(
        hdu.cards.text("PIXTYPE").upper() == "HEALPIX" or "NSIDE" in hdu.cards for hdu in file.hdus
    )


def _images(hdus: list[Hdu], name: str) -> list[Hdu]:
    if not (images := [hdu for hdu in hdus if hdu.is_image]):
        raise AztecfiltError(f"{name} holds no 2-D image; pass a FITS image, or pick another HDU")
    return images


def _one(candidates: list[Hdu], role: str, remedy: str) -> Hdu:
    if len(candidates) > 1:
        raise AztecfiltError(
            f"{candidates[0].path}: {role} could be any of {listing(candidates)}; choose with "
            f"{remedy}"
        )
    return candidates[0]


def _images_named(file: FitsFile, which: str | int | Callable[[str], str], band: str) -> list[Hdu]:
    """The images that a `Place.hdu` names.

    A number counts only images, since compression puts an empty HDU first.
    """
    if isinstance(which, int):
        return file.images[which : which + 1]
    pattern = which(band) if callable(which) else which.replace("{band}", re.escape(band))
    return [hdu for hdu in file.named(pattern) if hdu.is_image]


def _images_at(file: FitsFile, place: Place, band: str) -> list[Hdu]:
    found = _images_named(file, place.hdu, band)
    return found if place.nth is None else found[place.nth : place.nth + 1]


def _named_image(reader: Reader, argument: str, option: str, usual_names: str) -> Hdu:
    path, selector = split_selector(argument)
    file = _sky_file(reader, path, option if option in ("--kernel", "--beam") else "a weight map")
    if selector is not None:
        found = _images(file.select(selector), argument)
    else:
        found = next(
            (hdus for name in usual_names.split("|") if (hdus := _images_named(file, name, ""))), []
        )
        if not found and option == "--beam" and not detect_layout(file).is_generic:
            found = _images_named(
                file, detect_layout(file).signal, detect_layout(file).default_band
            )
    return _one(found or file.images, f"the image for {option}", f"{option} '{path}[N]'")


def _check_count(count: int, name: str) -> None:
    if count > limits.MOST_REALIZATIONS:
        raise AztecfiltError(
            f"{name} comes with over the limit of {limits.MOST_REALIZATIONS:,} realizations; "
            "pick a few hundred with --noise"
        )


def _named_noise(reader: Reader, argument: str, layout: Layout, band: str) -> list[Hdu]:
    pattern, selector = split_selector(argument)
    paths = expand(pattern)
    _check_count(len(paths), argument)
    found = []
    for path in paths:
        file = _sky_file(reader, str(path), "a noise realization")
        if selector is None:
            found += _realizations_in(file, layout, band)
        else:
            found += _images(file.select(selector), f"{path}[{selector}]")
    # Neither a file's name nor an HDU's need show that it holds weights.
    weights = [hdu for hdu in found if _is_never_negative(hdu)]
    if len(weights) == len(found):
        raise AztecfiltError(
            f"{weights[0].label} is hardly ever negative, so it is not a noise realization; if it "
            "holds weights or errors, pass it with --coverage, --variance or --sigma"
        )
    if weights:
        log.info("--noise leaves out planes that are never negative, as %s is", weights[0].label)
    return [hdu for hdu in found if hdu not in weights]


def _realizations_in(file: FitsFile, of_map: Layout, band: str) -> list[Hdu]:
    """The HDUs of a --noise file that are realizations.

    The map's layout is tried too, since the file may have lost the cards by which that is known.
    """
    if len(file.images) == 1:
        return file.images
    layouts = (detect_layout(file), of_map)
    # Only a file's own layout can say what an HDU is by its number.
    places = [*layouts[0].weights, *(p for p in of_map.weights if not isinstance(p.hdu, int))]
    weights = {hdu for p in places if not p.beside for hdu in _images_at(file, p, band)}
    for place in (GENERIC.noise, of_map.own_noise, of_map.noise, TOLTEC.noise):
        if place and not isinstance(place.hdu, int):
            named = _images_named(file, place.hdu, band if place is of_map.noise else "I")
            # A lone NOISE may be an error map.
            if set(named) - weights and not (len(named) == 1 and _is_never_negative(named[0])):
                return named
    # A jackknife is often laid out like the map itself, weights and all.
    for layout in layouts:
        if (weights or layout.bands) and (named := _images_named(file, layout.signal, band)):
            return named
    others = [hdu for hdu in file.images if hdu not in weights and not _is_auxiliary(hdu)]
    return others or file.images


def _is_never_negative(hdu: Hdu) -> bool:
    """A few rows are enough to pass a true realization, so thousands need not be read twice."""
    plane = hdu.plane()
    middle = plane.shape[0] // 2
    rows = plane[max(middle - _PROBED_ROWS // 2, 0) : middle + _PROBED_ROWS // 2, :]
    return not _often_negative(rows) and _is_positive(plane)


def _distinct(noise: list[Hdu], signal: Hdu, name: str) -> list[Hdu]:
    """The realizations, each once, since two patterns may name the same file."""
    own = (signal.path.resolve(), signal.index)
    unique = {(hdu.path.resolve(), hdu.index): hdu for hdu in noise}
    if own in unique:
        raise AztecfiltError(
            f"{signal.label} is the signal, so it cannot be a noise realization too; "
            "narrow --noise to leave it out"
        )
    _check_count(sum(hdu.plane_count for hdu in unique.values()), name)
    return list(unique.values())


def _is_auxiliary(hdu: Hdu) -> bool:
    places = (*GENERIC.weights, GENERIC.kernel, GENERIC.noise)
    patterns = [_NEVER_A_SIGNAL, *(str(place.hdu) for place in places if place)]
    return any(re.fullmatch(pattern, hdu.name, re.IGNORECASE) for pattern in patterns)


def _band(file: FitsFile, layout: Layout, asked: str | None) -> str:
    present = layout.bands_present(file)
    if not present:
        return asked or ""
    if (wanted := (asked or layout.default_band).lower()) in present:
        return wanted
    # TolTEC's arrays are bands too, but each has a file of its own.
    names_array = asked and layout.default_band and not re.fullmatch(layout.bands, asked, re.I)
    if names_array:
        return _band(file, layout, None)
    if asked is None and len(whole := layout.whole_bands(file)) == 1:
        return whole[0]
    cause = "holds several bands" if asked is None else f"has no band {asked}"
    raise AztecfiltError(f"{file.path} {cause}; choose one of {', '.join(present)} with --band")


def _signal(file: FitsFile, layout: Layout, band: str, taken: set[Hdu]) -> Hdu:
    found = _images_named(file, "signal" if layout is OWN else layout.signal, band)
    if not found:
        found = [hdu for hdu in file.images if hdu not in taken and not _is_auxiliary(hdu)]
        found = found or [hdu for hdu in file.images if hdu not in taken][:1] or file.images[:1]
        # Beside an unnamed first image, an HDU with a name of its own is something else.
        if not found[0].name:
            found = [hdu for hdu in found if not hdu.name and hdu.shape == found[0].shape]
    found = [hdu for hdu in found if hdu not in taken] or found
    remedy = f"'{file.path}[N]', and name the weight with --coverage, --variance or --sigma"
    return _one(found, "the signal", remedy)


def is_rms_map(hdu: Hdu) -> bool:
    """Whether an HDU called "noise" is an error map. Unlike a realization, that is not negative."""
    return hdu.plane_count == 1 and _is_positive(hdu.plane())


def _is_positive(plane: Plane) -> bool:
    values = thinned(plane, 7) if min(plane.shape) > 100 else read(plane)
    return bool((values > 0).any()) and not _often_negative(values)


def _often_negative(values: Floats) -> bool:
    """Zeros are left out, since they may fill most of a map's frame."""
    return bool((values < 0).sum() > _STRAY_NEGATIVES * (np.abs(values) > 0).sum())


def _stored_name(file: FitsFile) -> str:
    return re.sub(r"\.(gz|bz2|xz|zip)$", "", file.path.name)


def _same_noise(realization: Hdu, signal: Hdu) -> bool:
    """Whether the two have the same noise, by the differences between neighbouring pixels."""
    if realization.shape[-2:] != signal.shape[-2:]:
        return False
    ours = np.diff(read(signal.plane()))
    theirs = np.diff(read(realization.plane()))
    known = np.isfinite(ours + theirs) & (ours != 0) & (theirs != 0)
    if not known.any():
        return False
    ratio = robust_width(ours[known]) / robust_width(theirs[known])
    return abs(ratio - 1) < _NOISE_MISMATCH
