"""The true variance of the S/N across a map, from samples of its square.

The noise model predicts that variance up to one factor, η. This module measures η and the variance
that gaps add. It adds a trend with coverage, or a smooth map, only where the samples demand one.
A "width" is the standard deviation of the S/N.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial

from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.model.records import Verdict
from aztecfilt.model.settings import TRUSTED_COVERAGE
from aztecfilt.noise.local_variance import COVERAGE_EDGES, FilteredSquares
from aztecfilt.numerics.interpolation import spread
from aztecfilt.numerics.robust import CAP, capped_log_likelihood, capped_mean, capped_variance

# Coverage fractions. η comes from above the highest of these that leaves enough samples.
_ETA_CUTS = (0.7, 0.5, 0.3)
_ENOUGH_SAMPLES = 5000  # independent values, which give σ to 1%
_FEWEST_SAMPLES = 20  # independent values; with no more above the last cut, all coverage is used
# The model is kept unless another passes both of these.
_SIGNIFICANT_GAIN = 9.0  # in log-likelihood
_NOTABLE_CHANGE = 0.035  # the rms relative change of the widths
_MOST_CLASSES = 6  # of strength, each of which gets its own variance
_FEWEST_CLASS_SAMPLES = 2000  # independent values in each class, which give σ to 1.6%
_SMALL_GAP_SHARE = 0.15  # A sample is clear of gaps if they add no more than this to its variance.
_GAP_PRIOR_PRECISION = 4  # of ln(gap_scale) about 0, in the units of the samples' weights
_LOCAL_SCALES = (24.0, 16.0, 11.0, 7.5, 5.0)  # FWHM of the smoothing, in beams; widest first


@dataclass(frozen=True, eq=False)
class Samples:
    """Maps thinned to every `step`-th pixel.

    `square` is the mean square of the uncalibrated S/N, NaN where unknown. `gaps` is the share of
    variance that missing pixels add, and `fraction` is the coverage fraction. Each sample is worth
    `worth` independent Gaussian values. If the map `has_sources`, large squares are capped.
    """

    square: Floats
    gaps: Floats
    fraction: Floats
    step: int
    worth: float
    has_sources: bool
    correlation: Floats | None = None  # between samples, as a stamp
    strength: Floats | None = None  # of the sky, if that is uneven


@dataclass(frozen=True, eq=False)
class WidthModel:
    """Var(S/N) = (1 + gap_scale × gaps) × trend(coverage) × local(x, y) / η.

    η depends on the strength of an uneven sky, and `by_strength` is that factor at each sample.
    """

    eta: float
    gap_scale: float = 1.0
    trend: Polynomial | None = None
    local: Floats | None = None
    step: int = 1
    by_strength: Floats | None = None

    @property
    def rescaled(self) -> bool:
        return self.trend is not None or self.local is not None

    def variance(self, gaps: Floats, fraction: Floats, box: Box) -> Floats:
        """η × Var(S/N), in a box of the full map."""
        variance = 1 + self.gap_scale * gaps
        if self.trend is not None:
            variance = variance * _along_trend(self.trend, fraction)
        for factor in (self.local, self.by_strength):
            if factor is not None:
                variance = variance * spread(factor, self.step, box, first=0)
        return variance


def _along_trend(trend: Polynomial, fraction: Floats) -> Floats:
    return np.exp(trend(np.log(np.maximum(fraction, TRUSTED_COVERAGE))))


class _Squares:
    """The usable samples, compared with any prediction of their variance."""

    def __init__(self, samples: Samples) -> None:
        self.samples = samples
        self.known = np.isfinite(samples.square)
        self.square = np.where(self.known, samples.square, 0)
        self.trusted = self.known & (samples.fraction >= TRUSTED_COVERAGE)

    def ratio(self, variance: Floats) -> Floats:
        """Measured over predicted variance, with mean 1 if the prediction is right."""
        ratio = self.square / variance
        if self.samples.has_sources:
            return np.minimum(ratio, CAP**2) / capped_variance(CAP)
        return ratio

    def scale(self, variance: Floats, where: Mask) -> float:
        """The factor on `variance` that fits the samples at `where`."""
        ratio = self.square[where] / variance[where]
        return capped_mean(ratio) if self.samples.has_sources else float(ratio.mean())

    def is_better(self, new: Floats, old: Floats) -> bool:
        """Whether the `new` variance differs enough to matter, and fits significantly better."""
        change = np.log(new / old)[self.trusted] / 2
        notable = np.sqrt(np.mean(change**2)) > _NOTABLE_CHANGE
        return notable and self.log_likelihood(new) - self.log_likelihood(old) > _SIGNIFICANT_GAIN

    def log_likelihood(self, variance: Floats) -> float:
        square = self.square[self.trusted]
        variance = variance[self.trusted]
        if self.samples.has_sources:
            each = capped_log_likelihood(square, variance)
        else:
            each = -0.5 * (square / variance + np.log(variance))
        return self.samples.worth * float(each.sum())


def fit_widths(samples: Samples, beam: BeamShape, eta: float | None) -> tuple[WidthModel, Verdict]:
    """The model of the S/N's variance, and a verdict on how well the noise model alone held.

    With `eta` given, the verdict is still reached but nothing is rescaled.
    """
    by_strength = None if eta else _by_strength(samples)
    if by_strength is not None:
        samples = replace(samples, square=samples.square / by_strength)
    squares = _Squares(samples)
    deep = _eta_region(squares)
    # The overall factor, which is 1/η, and the gaps' scale depend on each other, so they alternate.
    gap_scale = 1.0
    for _ in range(3):
        shape = 1 + gap_scale * samples.gaps
        overall = squares.scale(shape, deep)
        gap_scale = _gap_scale(squares, overall, gap_scale)
    shape = 1 + gap_scale * samples.gaps
    overall = squares.scale(shape, deep)
    variance = shape * overall
    measured = 1 / overall
    plain = shape / (eta or measured)

    # At a gap a few large-scale modes decide the variance, so it strays far by chance alone.
    # The trend, the local factor and the verdict therefore use the samples that are clear of gaps.
    clear = gap_scale * samples.gaps <= max(
        _SMALL_GAP_SHARE, gap_scale * float(np.median(samples.gaps[squares.trusted]))
    )
    squares = _Squares(replace(samples, square=np.where(clear, samples.square, np.nan)))
    bins = np.digitize(samples.fraction, COVERAGE_EDGES[:-1]) - 1
    masks = [squares.known & (bins == n) for n in range(len(COVERAGE_EDGES) - 1)]
    numbers = np.array([mask.sum() * samples.worth for mask in masks])

    def by_coverage(predicted: Floats) -> Floats:
        return np.array([squares.scale(predicted, m) if m.any() else np.nan for m in masks])

    ratios = by_coverage(plain)
    trend = local = None
    if eta is None:
        usable = (numbers > 10) & (ratios > 0)
        if usable.sum() > 1:
            at = np.log(
                [samples.fraction[m].mean() for m, u in zip(masks, usable, strict=True) if u]
            )
            degree = 2 if usable.sum() > 4 else 1
            fitted = Polynomial.fit(at, np.log(ratios[usable]), degree, w=np.sqrt(numbers[usable]))
            with_trend = variance * _along_trend(fitted, samples.fraction)
            if squares.is_better(with_trend, variance):
                trend = fitted
                variance = with_trend
        local = _local_factor(squares, variance, BeamShape(beam.covariance / samples.step**2))
    model = WidthModel(eta or measured, gap_scale, trend, local, samples.step, by_strength)

    errors = np.sqrt(ratios / (2 * np.maximum(numbers, 1)))
    agreement = 1 / squares.scale(plain, squares.trusted)
    scatter = _patch_scatter(squares, plain / agreement, beam)
    final = ratios
    if model.rescaled:
        final = by_coverage(variance if local is None else variance * local)
    return model, Verdict(
        COVERAGE_EDGES, np.sqrt(ratios), errors, agreement, scatter, model.rescaled, np.sqrt(final)
    )


def _by_strength(samples: Samples) -> Floats | None:
    """The variance in each class of the sky's strength, over that of all the classes.

    Each class has a filter of its own, which sees other scales, and so other errors of the spectra.
    """
    if samples.strength is None:
        return None
    squares = _Squares(samples)
    log_strength = np.log1p(samples.strength)
    clear = squares.trusted & (samples.gaps <= _SMALL_GAP_SHARE)
    shape = 1 + samples.gaps
    count = min(_MOST_CLASSES, int(clear.sum() * samples.worth / _FEWEST_CLASS_SAMPLES))
    if count < 2:
        return None
    edges = np.unique(np.quantile(log_strength[clear], np.arange(1, count) / count))
    classes = np.digitize(log_strength, edges, right=True)
    masks = [clear & (classes == each) for each in np.unique(classes[clear])]
    scales = np.array([squares.scale(shape, mask) for mask in masks]) / squares.scale(shape, clear)
    return np.interp(log_strength, [log_strength[mask].mean() for mask in masks], scales)


def _eta_region(squares: _Squares) -> Mask:
    """The samples on which η is measured: the deepest that are enough."""
    samples = squares.samples
    for cut in (*_ETA_CUTS, 0):
        region = squares.known & (samples.fraction >= cut)
        if region.any():
            # Away from gaps, where the variance needs no correction.
            region &= samples.gaps <= max(0.1, float(np.median(samples.gaps[region])))
        number = region.sum() * samples.worth
        if number >= _ENOUGH_SAMPLES or (cut == _ETA_CUTS[-1] and number > _FEWEST_SAMPLES):
            break
    return region


def _gap_scale(squares: _Squares, overall: float, scale: float) -> float:
    """The variance that gaps add, over the predicted one, by Newton's method from `scale`.

    It has to be fitted, since it depends on the spectrum's largest scales, which are poorly known.
    `overall` is the variance away from gaps.
    """
    samples = squares.samples
    for _ in range(3):
        added = scale * samples.gaps
        leverage = added / (1 + added) * squares.trusted
        # Samples where gaps add little are left out, since the error of `overall` would dominate
        # there. The cut is gradual: under a sharp one, rounding could move the scale by a percent.
        weight = samples.worth * leverage * np.clip(added / 0.2 - 0.5, 0, 1)
        surplus = (weight * (squares.ratio(overall * (1 + added)) - 1)).sum()
        # A weak prior holds the scale near 1 on a map with few gaps.
        gradient = surplus - _GAP_PRIOR_PRECISION * math.log(scale)
        step = gradient / ((weight * leverage).sum() + _GAP_PRIOR_PRECISION)
        scale *= math.exp(min(max(step, -1), 1))
    return scale


def _local_factor(squares: _Squares, variance: Floats, beam: BeamShape) -> Floats | None:
    """The smooth factor on `variance` that best predicts each sample from those around it."""
    samples = squares.samples
    best = None
    best_fit = -math.inf
    local = FilteredSquares(
        squares.square / variance,
        squares.known,
        beam,
        samples.worth,
        samples.has_sources,
        samples.correlation,
    )
    for width in _LOCAL_SCALES:
        factor = local.at_samples(local.around(width).variance)
        fit = squares.log_likelihood(variance * factor)
        # A finer scale has noisier widths, so it must fit clearly better.
        if fit < best_fit + _SIGNIFICANT_GAIN / 2:
            break
        best, best_fit = factor, fit
    return best if best is not None and squares.is_better(variance * best, variance) else None


def _patch_scatter(squares: _Squares, variance: Floats, beam: BeamShape) -> float:
    """The rms of the variance between patches six beams wide, over what chance would give."""
    side = max(2, round(6 * beam.fwhm / squares.samples.step))
    rows, columns = np.nonzero(squares.trusted)
    patch = rows // side * variance.shape[1] + columns // side
    count = np.bincount(patch)
    total = np.bincount(patch, squares.ratio(variance)[squares.trusted])
    full = count >= count.max() / 2
    chi_squared = (total[full] - count[full]) ** 2 / count[full] * squares.samples.worth / 2
    return math.sqrt(chi_squared.mean())
