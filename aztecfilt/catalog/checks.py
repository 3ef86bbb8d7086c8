"""What the finished fit says of the map as a whole, and the warnings that follow."""

import logging
import math

import numpy as np

from aztecfilt.catalog.beam_check import common_shape
from aztecfilt.catalog.crowding import Crowding
from aztecfilt.catalog.flags import Flag
from aztecfilt.detection.windows import Window
from aztecfilt.filtering.filter import Filter
from aztecfilt.filtering.filtered_maps import Calibrated
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import Misfit
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Floats, Integers, Rows
from aztecfilt.model.records import GaussianBeam
from aztecfilt.model.settings import Settings
from aztecfilt.numerics.peaks import find_peaks
from aztecfilt.numerics.robust import robust_width

log = logging.getLogger(__name__)

# Noise reaches the first S/N once in a million beams. The second is beyond any doubt.
_SIGNIFICANT_SNR, _OBVIOUS_SNR = 5.0, 10.0
WRONG_WIDTH = 0.2  # Errors that are off by more than this, as a logarithm, mislead.
CHANCE_SIGMAS = 4  # A measured width may stray by so many of its own errors more.
_MISFIT_SIGMAS = 2  # the peaks of a misfit stand this far above its rms
_LIKELY_GROUPS = 0.1  # in a map

LEFTOVER = np.dtype([("x", float), ("y", float), ("snr", float), ("allowed", bool)])


def leftover_peaks(fit: Fit, window: Window, settings: Settings) -> Rows:
    """A `LEFTOVER` for each significant peak of the residual.

    It is `allowed` if it is so close to so bright a source that it is part of that one's misfit,
    if the map is so crowded that its points must make such groups, or if it lies in the sky that
    leaks in at an edge.
    """
    if not settings.deblend:
        return np.empty(0, LEFTOVER)
    least = max(settings.threshold, _SIGNIFICANT_SNR)
    peaks = Sources.at(*find_peaks(fit.residual_snr, least))
    peaks = peaks[(window.fraction_at(peaks) >= settings.min_coverage) & window.owns(peaks)]
    misfit = Misfit.at(peaks, np.zeros(len(peaks)), fit.sources, fit.snr, fit.scene.beam)
    rows = np.empty(len(peaks), LEFTOVER)
    rows["snr"], rows["x"], rows["y"] = window.on_map(peaks).values.T[:3]
    allowed = np.maximum(least**2 * (1 + misfit.least), _MISFIT_SIGMAS**2 * misfit.most)
    groups = Crowding(fit, fit.snr * fit.sources.sign).groups_above(peaks.amplitude)
    rows["allowed"] = (peaks.amplitude**2 < allowed) | (groups > _LIKELY_GROUPS)
    if (leak := fit.scene.leak) is not None:
        rows["allowed"] |= np.abs(leak[peaks.pixels]) > fit.scene.depth(peaks)
    return rows


def report_leftovers(peaks: Rows) -> None:
    if not len(peaks):
        return
    highest = peaks[peaks["snr"].argmax()]
    log.log(
        logging.INFO if peaks["allowed"].all() else logging.WARNING,
        "%d significant peak%s of the residual (up to %.0fσ, at pixel %.0f, %.0f) cannot be told "
        "from a brighter source's misfit, and %s not listed; look at the catalog's RESIDUAL image",
        len(peaks),
        "s" * (len(peaks) > 1),
        highest["snr"],
        highest["x"],
        highest["y"],
        "are" if len(peaks) > 1 else "is",
    )


def mention_envelopes(flags: Integers, calibrated: Calibrated) -> None:
    if not (count := np.count_nonzero(flags & Flag.ENVELOPE)):
        return
    advice = "measure it with `aztecfilt photometry --aperture R`"
    models = [each.noise for each in calibrated.sectors] or [calibrated.filter.noise.stored()]
    if any(noise.is_tied_to_pixels for noise in models):
        advice += "; the uneven sky was taken for noise, and --sky none fits it as sources"
    log.info(
        "%d %s an envelope (flag %d), whose flux is not in flux_total; %s",
        count,
        "entries have" if count > 1 else "entry has",
        Flag.ENVELOPE,
        advice,
    )


def check_beam(shapes: Rows, map_filter: Filter) -> GaussianBeam | None:
    """The beam that the bright sources show, if enough of them agree on one."""
    shape, grid = common_shape(shapes, map_filter.psf.shape), map_filter.grid
    if shape is None or not shape.is_agreed:
        log.debug("too few bright sources agree on a shape to check the beam")
        return None
    beam = shape.beam(grid, "sources")
    if shape.differs:
        log.warning(
            "%d of %d bright sources share a shape that is not the beam's (%s, FWHM %.3g arcsec), "
            "so fluxes are biased unless the sources are truly alike; --fwhm %s fits them, "
            "and --fwhm fit refines that",
            shape.alike,
            shape.count,
            map_filter.psf.origin,
            map_filter.psf.shape.fwhm * grid.size,
            beam.as_typed,
        )
    else:
        log.debug(
            "%d bright sources have %.3f times the beam's width", shape.alike, shape.width_ratio
        )
    return beam


def check_residual(snr: Floats, pixels_each: int, calibrated: Calibrated) -> None:
    """The last guard on the errors: without its sources, the map should look like its noise."""
    width = robust_width(snr)
    chance = CHANCE_SIGMAS * math.sqrt(
        calibrated.filter.psf.shape.area / max(pixels_each * len(snr), 1)
    )
    if len(snr) and abs(math.log(max(width, 1e-30))) > WRONG_WIDTH + chance:
        log.warning(
            "with its sources removed the map has an S/N width of %.2f, not 1, so the errors are "
            "too %s; %s",
            width,
            "small" if width > 1 else "large",
            _advice(calibrated, width),
        )


def _advice(calibrated: Calibrated, width: float) -> str:
    noise = calibrated.filter.noise
    if (
        abs(math.log(calibrated.verdict.agreement)) > 2 * WRONG_WIDTH
        and not calibrated.verdict.rescaled
    ):
        return "leave out --eta, so that their scale is measured"
    if not calibrated.realizations or not noise.follows_weights:
        return "emission that is not made of points fills the map, so trust only its bright sources"
    if noise.confusion:
        return "leave out --confusion, so that the sky's noise is measured"
    if width > 1 and not noise.sky_sought:
        return "jackknives cancel the sky, so drop any --sky none or --psd, or check their scale"
    return "check that the realizations are this map's, and that a jackknife is half a difference"


def mention_outside(outside: Floats, inside: Floats, settings: Settings) -> None:
    """A tiered map can have most of its area, and its best sources, below the coverage cut."""
    least = max(settings.threshold, _SIGNIFICANT_SNR)
    if count := np.count_nonzero(outside > least):
        log.log(
            logging.WARNING
            if outside.max() > max(_OBVIOUS_SNR, inside.max(initial=0))
            else logging.INFO,
            "not listed: %d more above %gσ (up to %.0fσ) where the coverage is under %g; lower "
            "--min-coverage to search there",
            count,
            least,
            outside.max(),
            settings.min_coverage,
        )
