"""The true variance of the S/N across a map, from samples of its square."""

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

# η comes from the deepest of these regions with enough independent samples for 1% in σ.
_ETA_CUTS, _ENOUGH_SAMPLES = (0.7, 0.5, 0.3), 5000
# The model is kept unless another gains this much log-likelihood, and moves widths by this much.
_DECISIVE_GAIN, _NOTABLE_CHANGE = 9.0, 0.035
_CIRRUS_CLASSES, _CLASS_SAMPLES = 6, 2000  # the most, and the least independent samples in each
_CLEAR = 0.15  # of gaps
_LOCAL_SCALES = (24.0, 16.0, 11.0, 7.5, 5.0)  # FWHM of the smoothing, in beams


@dataclass(frozen=True, eq=False)
class Samples:
    """Maps thinned to every `step`-th pixel.

    `square` is the mean square of the uncalibrated S/N, NaN where unknown. `gaps` is the share of
    variance that missing pixels add. Each sample is worth `worth` independent Gaussian values.
    """

    square: Floats
    gaps: Floats
    fraction: Floats
    step: int
    worth: float
    has_sources: bool
    correlation: Floats | None = None  # between samples, as a stamp
    cirrus: Floats | None = None  # its level


@dataclass(frozen=True, eq=False)
class WidthModel:
    """Var(S/N) = (1 + gap_scale × gaps) × trend(coverage) × local(x, y) / η.

    Under cirrus, η depends on the level, and `by_cirrus` is the factor for that at each sample.
    """

    eta: float
    gap_scale: float = 1.0
    trend: Polynomial | None = None
    local: Floats | None = None
    step: int = 1
    by_cirrus: Floats | None = None

    @property
    def rescaled(self) -> bool:
        return self.trend is not None or self.local is not None

    def variance(self, gaps: Floats, fraction: Floats, box: Box) -> Floats:
        """Times η, in a box of the full map."""
        variance = 1 + self.gap_scale * gaps
        if self.trend is not None:
            variance = variance * _along_trend(self.trend, fraction)
        for factor in (self.local, self.by_cirrus):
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
        change = np.log(new / old)[self.trusted] / 2
        notable = np.sqrt(np.mean(change**2)) > _NOTABLE_CHANGE
        return notable and self.log_likelihood(new) - self.log_likelihood(old) > _DECISIVE_GAIN

    def log_likelihood(self, variance: Floats) -> float:
        square, variance = self.square[self.trusted], variance[self.trusted]
        if self.samples.has_sources:
            each = capped_log_likelihood(square, variance)
        else:
            each = -0.5 * (square / variance + np.log(variance))
        return self.samples.worth * float(each.sum())


def fit_widths(samples: Samples, beam: BeamShape, eta: float | None) -> tuple[WidthModel, Verdict]:
    """With `eta` given, the verdict is still reached but nothing is rescaled."""
    by_cirrus = None if eta else _by_cirrus(samples)
    if by_cirrus is not None:
        samples = replace(samples, square=samples.square / by_cirrus)
    squares = _Squares(samples)
    deep = _eta_region(squares)
    gap_scale = 1.0
    for _ in range(3):
        shape = 1 + gap_scale * samples.gaps
        level = squares.scale(shape, deep)
        gap_scale = _gap_scale(squares, level, gap_scale)
    shape = 1 + gap_scale * samples.gaps
    level = squares.scale(shape, deep)
    variance, measured = shape * level, 1 / level
    plain = shape / (eta or measured)

    # At a gap a few large-scale modes decide the variance, so it strays far by chance alone.
    clear = gap_scale * samples.gaps <= max(
        _CLEAR, gap_scale * float(np.median(samples.gaps[squares.trusted]))
    )
    squares = _Squares(replace(samples, square=np.where(clear, samples.square, np.nan)))
    bins = np.digitize(samples.fraction, COVERAGE_EDGES[:-1]) - 1
    masks = [squares.known & (bins == n) for n in range(len(COVERAGE_EDGES) - 1)]
    numbers = np.array([mask.sum() * samples.worth for mask in masks])
    ratios = np.array([squares.scale(plain, m) if m.any() else np.nan for m in masks])
    trend = local = None
    if eta is None:
        usable = (numbers > 10) & (ratios > 0)
        if usable.sum() > 1:
            at = np.log(
                [samples.fraction[m].mean() for m, u in zip(masks, usable, strict=True) if u]
            )
            degree = 2 if usable.sum() > 4 else 1
            fitted = Polynomial.fit(at, np.log(ratios[usable]), degree, w=np.sqrt(numbers[usable]))
            bent = variance * _along_trend(fitted, samples.fraction)
            if squares.is_better(bent, variance):
                trend, variance = fitted, bent
        local = _local_factor(squares, variance, BeamShape(beam.covariance / samples.step**2))
    model = WidthModel(eta or measured, gap_scale, trend, local, samples.step, by_cirrus)

    errors = np.sqrt(ratios / (2 * np.maximum(numbers, 1)))
    agreement = 1 / squares.scale(plain, squares.trusted)
    scatter = _patch_scatter(squares, plain / agreement, beam)
    return model, Verdict(
        COVERAGE_EDGES, np.sqrt(ratios), errors, agreement, scatter, model.rescaled
    )


def _by_cirrus(samples: Samples) -> Floats | None:
    """The variance in each class of the cirrus's level, over that of them all.

    Each class has a filter of its own, which sees other scales, and so other errors of the spectra.
    """
    if samples.cirrus is None:
        return None
    squares, level = _Squares(samples), np.log1p(samples.cirrus)
    clear, shape = squares.trusted & (samples.gaps <= _CLEAR), 1 + samples.gaps
    if (count := min(_CIRRUS_CLASSES, int(clear.sum() * samples.worth / _CLASS_SAMPLES))) < 2:
        return None
    edges = np.unique(np.quantile(level[clear], np.arange(1, count) / count))
    classes = np.digitize(level, edges, right=True)
    masks = [clear & (classes == each) for each in np.unique(classes[clear])]
    scales = np.array([squares.scale(shape, mask) for mask in masks]) / squares.scale(shape, clear)
    return np.interp(level, [level[mask].mean() for mask in masks], scales)


def _eta_region(squares: _Squares) -> Mask:
    samples = squares.samples
    for cut in (*_ETA_CUTS, 0):
        region = squares.known & (samples.fraction >= cut)
        if region.any():
            # Away from gaps, where the variance needs no correction.
            region &= samples.gaps <= max(0.1, float(np.median(samples.gaps[region])))
        number = region.sum() * samples.worth
        if number >= _ENOUGH_SAMPLES or (cut == _ETA_CUTS[-1] and number > 20):
            break
    return region


def _gap_scale(squares: _Squares, level: float, scale: float) -> float:
    """The PSD's largest scales are poorly known, and they set how much gaps add. So fit that."""
    samples = squares.samples
    for _ in range(3):
        added = scale * samples.gaps
        leverage = added / (1 + added) * squares.trusted
        # Where gaps add little, the level's own error would count for more. Under a sharp limit,
        # rounding could let a sample in or out, and move the scale by a percent.
        say = samples.worth * leverage * np.clip(added / 0.2 - 0.5, 0, 1)
        surplus = (say * (squares.ratio(level * (1 + added)) - 1)).sum()
        # A weak prior holds the scale near 1 on a map with few gaps.
        step = (surplus - 4 * math.log(scale)) / ((say * leverage).sum() + 4)
        scale *= math.exp(min(max(step, -1), 1))
    return scale


def _local_factor(squares: _Squares, variance: Floats, beam: BeamShape) -> Floats | None:
    """The smooth factor on `variance` that best predicts each sample from those around it."""
    samples, best, best_fit = squares.samples, None, -math.inf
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
        # A finer scale has noisier widths, and must earn them.
        if fit < best_fit + _DECISIVE_GAIN / 2:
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
