"""The template f, from a FWHM, a pipeline kernel or a beam map."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from aztecfilt.model.errors import AztecfiltError
from aztecfilt.model.geometry import (
    FWHM_PER_SIGMA,
    GAUSSIAN_AREA,
    BeamShape,
    PixelGrid,
    offsets,
)
from aztecfilt.model.images import Floats
from aztecfilt.model.records import BeamImage, Field, GaussianBeam, Psf, storable
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import sample
from aztecfilt.numerics.stamps import trimmed

log = logging.getLogger(__name__)

# In FWHM. Further out a template adds noise and time, but no signal.
_LARGEST_RADIUS = 8
# Symmetrizing is warned of if it changes fluxes, or loses power, by more than this share.
_NOTABLE_ASYMMETRY = 0.02
# A template whose sum is under this share of its core's has a negative ring.
_LEAST_SUM_WITHOUT_RING = 0.9
# In pixels. Averaging over a pixel spreads a template by half of one.
_WINDOW_MARGIN = 1


def make_psf(field: Field, symmetrize: bool) -> Psf:
    """The template on the map's pixels, from the field's image of a point or its named beam."""
    if field.beam_image is not None:
        psf = _from_image(field, field.beam_image, symmetrize and not field.beam_image.oriented)
        return _averaged_over_pixels(psf) if field.beam_image.lacks_pixel_window else psf
    if field.beam is None:
        raise AztecfiltError(
            f"{field.name} names no beam, and no instrument whose beam is known; "
            "give one with --fwhm, --beam or --kernel, or measure it on the map with --fwhm fit"
        )
    psf = _from_gaussian(field, field.beam)
    return _averaged_over_pixels(psf) if field.beam.lacks_pixel_window else psf


def _averaged_over_pixels(psf: Psf) -> Psf:
    """The template averaged over each pixel.

    Its sum and solid angle stay while its peak falls, so fitted amplitudes are those on the sky.
    """
    image = np.pad(psf.image, _WINDOW_MARGIN)
    window = np.outer(np.sinc(np.fft.fftfreq(len(image))), np.sinc(np.fft.rfftfreq(len(image))))
    image = np.fft.irfft2(np.fft.rfft2(image) * window, image.shape)
    middle = len(image) // 2
    shape = fit_core(image, middle, middle, psf.origin)[3]
    return replace(psf, image=image, shape=shape, origin=f"{psf.origin}, with the pixel window")


def supplied_psf(field: Field, image: Floats, name: str, solid_angle: float | None) -> Psf:
    """A template that is used as it is."""
    if image.shape[0] % 2 == 0 or image.shape[1] % 2 == 0 or not np.isfinite(image).all():
        raise AztecfiltError(
            f"{name} must have odd sides and no NaN to be used as it is; "
            "pass it as --kernel or --beam to have it centred and mended"
        )
    x, y, _, shape = fit_core(image, *_brightest(image), name)
    if shape.distance(x - image.shape[1] // 2, y - image.shape[0] // 2) > 0.5:
        raise AztecfiltError(
            f"{name} peaks at pixel ({x:.1f}, {y:.1f}), away from its middle; "
            "pass it as --kernel or --beam to have it centred"
        )
    _check_size(field, shape, name)
    area = solid_angle or _kernel_solid_angle(field, image, shape, name)
    return Psf(image, shape, storable(area), "supplied")


def _check_size(field: Field, shape: BeamShape, what: str) -> None:
    minor, major = shape.axes
    remedy = "check the beam's unit and the map's WCS, or set the beam with --fwhm"
    if minor < 1:
        raise AztecfiltError(
            f"{field.name}: the beam ({what}) is {minor * field.grid.size:.3g} arcsec wide, under "
            f"one pixel of {field.grid.size:.3g} arcsec; {remedy}"
        )
    if 3 * major > min(field.signal.shape):
        rows, columns = field.signal.shape
        raise AztecfiltError(
            f"{field.name}: the beam ({what}) is {major:.4g} pixels wide, too large for a map of "
            f"{columns}×{rows}; {remedy}"
        )
    if minor < 1.95:
        log.warning(
            "the beam is only %.1f pixels wide, so sources between pixels can be several percent "
            "off in flux; make the map with finer pixels if you can",
            minor,
        )


def _from_gaussian(field: Field, beam: GaussianBeam) -> Psf:
    sine = math.sin(math.radians(beam.angle))
    cosine = math.cos(math.radians(beam.angle))
    axes = np.array([[sine, cosine], [cosine, -sine]]) * [beam.major, beam.minor] / FWHM_PER_SIGMA
    axes = np.linalg.solve(field.grid.matrix, axes)
    shape = BeamShape(axes @ axes.T)
    _check_size(field, shape, beam.origin)
    dx, dy = offsets(shape.pixels(_LARGEST_RADIUS))
    core = 1 - sum(share for share, _ in beam.wings)
    image = core * 0.5 ** (2 * shape.distance(dx, dy)) ** 2
    for share, fwhm in beam.wings:
        image += share * 0.5 ** (2 * field.grid.distance(dx, dy) / fwhm) ** 2
    image = trimmed(image)
    middle = len(image) // 2
    shape = fit_core(image, middle, middle, beam.origin)[3]
    return Psf(image, shape, storable(beam.area), beam.origin)


def _brightest(image: Floats) -> tuple[int, int]:
    """The x and y of the peak's pixel, which a hot pixel on a star map's rim cannot be."""
    windows = sliding_window_view(np.pad(np.nan_to_num(image, posinf=0, neginf=0), 1), (3, 3))
    highest = np.argsort(windows[..., 1, 1], axis=None)[-max(9, min(image.size // 50, 20_000)) :]
    rows, columns = np.unravel_index(highest, image.shape)
    near = windows[rows, columns].reshape(-1, 9)
    # A pixel counts up to 4 times the median around it, so a beam two pixels wide keeps its peak.
    best = np.argmax(np.minimum(near[:, 4], 4 * np.median(near, axis=1)))
    return int(columns[best]), int(rows[best])


def fit_core(image: Floats, x: int, y: int, name: str) -> tuple[Floats, Floats, float, BeamShape]:
    """Centre, height and shape of the Gaussian through the upper half of the peak at (x, y)."""
    rows, columns = np.mgrid[: image.shape[0], : image.shape[1]]
    dx, dy = columns - x, rows - y
    ring = np.maximum(abs(dx), abs(dy))
    high = image > 0.5 * image[y, x]
    # The peak ends at the first square ring with no high pixel.
    end = np.argmin(np.append(np.bincount(ring.ravel(), high.ravel()), 0) > 0)
    core = (high & (ring < end)) | ((ring <= 1) & (image > 0))
    u = dx[core]
    v = dy[core]
    values = image[core]
    if image[y, x] > 0 and len(values) >= 6:
        # The logarithm of a Gaussian is a quadratic, so the fit is linear.
        weights = values / values.max()
        design = np.stack([np.ones_like(u), u, v, u * u, u * v, v * v], axis=1) * weights[:, None]
        c = np.linalg.lstsq(design, np.log(values) * weights, rcond=None)[0]
        curvature = -np.array([[2 * c[3], c[4]], [c[4], 2 * c[5]]])
        if np.linalg.eigvalsh(curvature)[0] > 1e-8:
            shift = np.linalg.solve(curvature, c[1:3])
            if np.abs(shift).max() <= end:
                height = math.exp(c[0] + shift @ c[1:3] / 2)
                covariance = np.vectorize(storable)(np.linalg.inv(curvature))
                covariance[1, 0] = covariance[0, 1]
                return x + shift[0], y + shift[1], height, BeamShape(covariance)
    raise AztecfiltError(
        f"{name} has no positive peak that is over a pixel wide, so it cannot be the beam; "
        "pass an image of a point source, or use --fwhm"
    )


def _mended(image: Floats, shape: BeamShape) -> Floats:
    """Fill small gaps with the band-limited image through their neighbours, and the rest with 0."""
    missing = ~np.isfinite(image)
    filled = np.where(missing, 0, image)
    gaps = missing & (fft.smooth(1.0 - missing, np.ones((5, 5))) > 0.5)
    if gaps.any():
        # The gaps are set again and again to the image under a low-pass filter, a windowed sinc.
        cutoff = min(0.48, 1.6 / shape.axes[0])  # cycles per pixel
        lag = np.arange(-24, 25)
        row = 2 * cutoff * np.sinc(2 * cutoff * lag) * np.kaiser(len(lag), 5)
        for _ in range(100):
            filled[gaps] = fft.smooth(filled, np.outer(row, row))[gaps]
    return filled


def _from_image(field: Field, source: BeamImage, symmetrize: bool) -> Psf:
    """Centre a kernel or a beam map, resample it onto the map's pixels, and normalise it."""
    image = np.where(np.isfinite(source.image), source.image, np.nan).astype(float)
    column, row = _brightest(image)
    image_shape = fit_core(image, column, row, source.name)[3]
    if source.flux is None:
        image = image - _background(image, image_shape, column, row)
    image = _mended(image, image_shape)
    x, y, _, image_shape = fit_core(image, *_brightest(image), source.name)
    # A second fit, on pixels centred by the first, is free of the pull of a non-Gaussian core.
    near = image_shape.pixels(1) + 1
    dx, dy = offsets(near)
    centred_x, centred_y, _, image_shape = fit_core(
        sample(image, x + dx, y + dy), near, near, source.name
    )
    x = x + centred_x - near
    y = y + centred_y - near

    to_source = np.linalg.solve(source.grid.matrix, field.grid.matrix)
    to_map = np.linalg.inv(to_source)
    shape = BeamShape(to_map @ image_shape.covariance @ to_map.T)
    _check_size(field, shape, source.name)
    extent = max(x, y, image.shape[1] - 1 - x, image.shape[0] - 1 - y) * np.linalg.norm(to_map, 2)
    dx, dy = offsets(min(shape.pixels(_LARGEST_RADIUS), math.ceil(extent - 1e-3)))
    (a, b), (c, d) = to_source
    template = sample(image, x + a * dx + b * dy, y + c * dx + d * dy)
    error = None
    if symmetrize:
        radius = field.grid.distance(dx, dy)
        step = shape.fwhm * field.grid.size / 12
        symmetric = angular_average(image, source.grid, (x, y), radius, step)
        error = float((symmetric * template).sum() / (symmetric**2).sum() - 1)
        _report_symmetrization(source.name, error, template, symmetric)
        template = symmetric

    middle = len(template) // 2
    template = template / (source.flux or template[middle, middle])
    shape = fit_core(template, middle, middle, source.name)[3]
    if source.flux is None:
        area = _summed_solid_angle(field, template, shape)
    else:
        area = _kernel_solid_angle(field, template, shape, source.name)
    origin = "beam map" if source.flux is None else "kernel"
    return Psf(trimmed(template), shape, storable(area), origin, error)


def _background(image: Floats, shape: BeamShape, x: int, y: int) -> float:
    """The sky under a star, if the image reaches far enough beyond it to tell."""
    rows, columns = np.mgrid[: image.shape[0], : image.shape[1]]
    far = (shape.distance(columns - x, rows - y) > _LARGEST_RADIUS) & np.isfinite(image)
    values = image[far & (image != 0)]
    return float(np.median(values)) if len(values) > 200 else 0.0


def angular_average(
    image: Floats, grid: PixelGrid, centre: tuple[Any, Any], radius: Floats, step: float
) -> Floats:
    """The mean of the image on circles about `centre`, evaluated at `radius` (arcsec)."""
    radii = step * np.arange(math.ceil(radius.max() / step) + 10)[:, None]
    angles = (np.arange(48) + 0.5) * 2 * np.pi / 48
    (a, b), (c, d) = np.linalg.inv(grid.matrix)
    east, north = radii * np.cos(angles), radii * np.sin(angles)
    x = centre[0] + a * east + b * north
    y = centre[1] + c * east + d * north
    inside = (x >= 0) & (x <= image.shape[1] - 1) & (y >= 0) & (y <= image.shape[0] - 1)
    profile = (sample(image, x, y) * inside).sum(axis=1) / np.maximum(inside.sum(axis=1), 1)
    # The profile is mirrored through the centre and refined, so that it interpolates linearly.
    mirrored = np.concatenate([profile[:0:-1], profile])[None, :]
    fine = np.arange(16 * len(profile)) / 16
    refined = sample(mirrored, fine + len(profile) - 1, np.zeros(1))
    return np.interp(radius / step, fine, refined)


def _report_symmetrization(name: str, error: float, template: Floats, symmetric: Floats) -> None:
    log.debug("symmetrizing the template changes fitted fluxes by %+.2f%%", 100 * error)
    lost = float(((template - symmetric) ** 2).sum() / (template**2).sum())
    if max(abs(error), lost) > _NOTABLE_ASYMMETRY:
        log.warning(
            "%s is far from round (%.0f%% of its power is lost by symmetrizing); "
            "use --no-symmetrize if the map's sources have the same shape and orientation",
            name,
            100 * lost,
        )


def _summed_solid_angle(field: Field, template: Floats, shape: BeamShape) -> float:
    """The solid angle of a template of peak 1, which is its sum.

    If a negative ring eats into the sum, it is that of the named beam, or else of the core.
    """
    pixels = float(template.sum())
    if pixels > _LEAST_SUM_WITHOUT_RING * shape.area:
        return pixels * field.grid.area
    if field.beam is None:
        return shape.area * field.grid.area
    return field.beam.area


def _kernel_solid_angle(field: Field, template: Floats, shape: BeamShape, name: str) -> float:
    """The solid angle that goes with a kernel. Warns of an odd peak, which scales every flux."""
    peak = float(template.max())
    area = _summed_solid_angle(field, template / peak, shape)
    # In a map per pixel or steradian, a kernel in the map's own unit already converts to flux.
    if field.unit_area and abs(math.log(peak * area / field.unit_area)) < abs(math.log(peak)):
        log.debug("%s is in the map's own unit, so its fitted amplitude is the flux", name)
        peak = peak * area / field.unit_area
        area = field.unit_area
    elif peak < 1 and template.sum() > _LEAST_SUM_WITHOUT_RING * peak * shape.area:
        area = _before_smoothing(field, area, peak, shape)
    if not 0.3 < peak < 1.5:
        log.warning(
            "%s responds to a unit source with a peak of %.3g, and every flux is divided by that; "
            "give its source's flux with --kernel-flux, or pass it as --beam to use only its shape",
            name,
            peak,
        )
    return area


def _before_smoothing(field: Field, area: float, peak: float, shape: BeamShape) -> float:
    """The area of the beam that the map's unit refers to. `area` is the kernel's sum over its peak.

    Gridding lowers the peak and widens the kernel, but keeps its sum. A pipeline's losses lower the
    peak alone. The named beam tells the two apart; without one, the sum is taken to be kept.
    """
    if field.beam is None:
        return area * peak
    core = shape.area * field.grid.area
    narrowing = GAUSSIAN_AREA * field.beam.major * field.beam.minor / core
    return max(area, core) * min(max(narrowing, peak), 1)
