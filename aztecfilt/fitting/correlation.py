"""ρ: the shape of a point in the S/N map under even coverage, and that map's correlation.

The overlap of any two sources is ρ at their offset, smoothed by both of their extents. Written as a
sum of Gaussians (as Hogg & Lang 2013 write galaxies), that and its derivatives have a closed form.
"""

import functools

import numpy as np

from aztecfilt.filtering.kernels import Kernels
from aztecfilt.model.geometry import BeamShape, centred, offsets
from aztecfilt.model.images import Floats
from aztecfilt.runtime.caches import kept_with_first_argument

# Derivatives as (times along y, times along x), by rising order.
ORDERS = [(m, total - m) for total in range(5) for m in range(total + 1)]
LONGEST_RANGE = 6.0  # FWHM. Further apart, sources are fitted together only through the residual.
# The Gaussians' variances over the beam's. The first must stay positive for two narrow sources.
_VARIANCES = 1.4 + np.append(0, np.geomspace(0.2, 300, 15))
_LEAST_VARIANCE = 0.2  # pixel². That of a beam of one pixel.
_ENVELOPE_STEPS = 4  # samples in a FWHM, which are enough to follow ρ's rings
# The filter rejects a wide source if it leaves it less than this share of the weight, relative to
# a point, that it would have under white noise.
LEAST_PASSED = 0.1
_CHUNK = 512  # This many pairs are computed at a time, so that they stay in a core's cache.


class Correlation:
    """ρ for the parts of a filter, deepest first.

    The methods take a `mix`, which is [row, part] and gives each part's share in ρ.
    """

    def __init__(self, parts: tuple[Kernels, ...]) -> None:
        self._deepest = parts[0]
        self.beam = parts[0].beam
        self._extents = np.array([_extents(each.beam) for each in parts])
        self._weights = np.array([_amplitudes(each) for each in parts])
        self._one_beam = not np.ptp(self._extents, axis=0).any()

    def slopes(self, mix: Floats, extent: Floats, offset: Floats, order: int) -> Floats:
        """The derivatives of ρ up to `order`, as [row, derivative] in the sequence of `ORDERS`.

        In each row, ρ is smoothed by `extent` and evaluated at `offset`, which is (x, y).
        """
        result = np.empty((len(extent), (order + 1) * (order + 2) // 2))
        # The points are sorted first, since a chunk that holds only points is quicker.
        rows = np.argsort(extent[:, 0] != 0, kind="stable")
        for start in range(0, len(extent), _CHUNK):
            part = rows[start : start + _CHUNK]
            result[part] = self._slopes(mix[part], extent[part], offset[part], result.shape[1]).T
        return result

    def _slopes(self, mix: Floats, extent: Floats, offset: Floats, count: int) -> Floats:
        own = self._extents[0].T[:, :, None] if self._one_beam else self._extents.T @ mix.T
        # Points in one beam all have the same widths, which are then worked out once.
        xx, xy, yy = own + extent.T.copy()[:, None, :] if extent.any() else own
        if not self._one_beam and extent.any():
            # A narrow source takes a share of the middle beam, which may exceed the local one.
            narrowest = (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)
            lacking = np.maximum(_LEAST_VARIANCE - narrowest, 0)
            xx, yy = xx + lacking, yy + lacking
        x, y = offset.T.copy()
        inverse = 1 / (xx * yy - xy * xy)
        # The second and first derivatives of each Gaussian's logarithm.
        bend_xx = -yy * inverse
        bend_xy = xy * inverse
        bend_yy = -xx * inverse
        along_x, along_y = bend_xx * x + bend_xy * y, bend_xy * x + bend_yy * y
        terms = np.empty((count, *along_x.shape))
        exponent = np.maximum((along_x * x + along_y * y) / 2, -60)
        terms[0] = self._weights.T @ mix.T * np.sqrt(inverse) * np.exp(exponent)
        # Hermite's recurrence.
        known = dict(zip(ORDERS, terms, strict=False))
        for m, n in ORDERS[1:count]:
            term = known[m, n]
            if n:
                np.multiply(along_x, known[m, n - 1], out=term)
            else:
                np.multiply(along_y, known[m - 1, 0], out=term)
            if n > 1:
                term += (n - 1) * bend_xx * known[m, n - 2]
            if n and m:
                term += m * bend_xy * known[m - 1, n - 1]
            if m > 1 and not n:
                term += (m - 1) * bend_yy * known[m - 2, 0]
        return terms.sum(axis=1)

    def centre(self, mix: Floats, extent: Floats, order: int = 0) -> Floats:
        """The `slopes` at zero offset."""
        return self.slopes(mix, extent, np.zeros((len(extent), 2)), order)

    @functools.cached_property
    def widest_seen(self) -> float:
        """The variance, over the beam's, of the widest round source that the filter still passes.

        Any wider is the sky that the filter is there to reject.
        """
        variances = np.geomspace(1, 100, 50)
        deepest = np.eye(len(self._weights))[[0] * len(variances)]
        own = self.centre(deepest, 2 * np.outer(variances, self.beam.extent))[:, 0]
        # Under white noise this is 1 at every size.
        passed = np.minimum.accumulate(own * (1 + variances))
        return float(np.interp(-LEAST_PASSED, -passed, variances))

    @functools.cached_property
    def _envelope(self) -> Floats:
        half = self.beam.pixels(2 * LONGEST_RANGE)
        image = centred(self._deepest.response / self._deepest.uniform_denominator, half)
        ring = (_ENVELOPE_STEPS * self.beam.distance(*offsets(half))).astype(int)
        highest = np.zeros(ring.max() + 1)
        np.maximum.at(highest, ring.ravel(), np.abs(image).ravel())
        return np.maximum.accumulate(highest[::-1])[::-1]

    def envelope(self, beams: Floats) -> Floats:
        """The largest |ρ| at this distance or beyond, for the deepest regime, which rings most."""
        return np.interp(_ENVELOPE_STEPS * beams, np.arange(len(self._envelope)), self._envelope)

    def range_of(self, level: float) -> float:
        """The distance in FWHM, at most `LONGEST_RANGE`, beyond which |ρ| stays under `level`."""
        return min(LONGEST_RANGE, np.count_nonzero(self._envelope > level) / _ENVELOPE_STEPS)


def _extents(beam: BeamShape) -> Floats:
    """The covariances of the Gaussians in ρ.

    ρ is the beam smoothed by itself, and then by the noise's weighting, which is round.
    """
    least = np.linalg.eigvalsh(beam.covariance)[0]
    return 2 * beam.extent + np.outer((_VARIANCES - 2) * least, [1, 0, 1])


@kept_with_first_argument(1)
def _amplitudes(kernels: Kernels) -> Floats:
    """The Gaussians' amplitudes, scaled so that ρ(0) = 1.

    They are a least-squares fit to ρ's spectrum |f̃|²/V², weighted so that sources of every size
    get about the same relative accuracy.
    """
    beam = kernels.beam
    extents = _extents(kernels.beam)
    # Frequencies lie closest at 0, where the widest sources have all of their power.
    spaced = np.sinh(np.linspace(-5, 5, 81)) / np.sinh(5) * 14 / beam.covariance.trace() ** 0.5
    ky, kx = spaced[:, None], spaced[None, 40:]
    area = np.gradient(spaced)[:, None] * np.gradient(spaced)[40:] * np.where(kx, 1, 0.5)

    def transform(stamp: Floats) -> Floats:
        phases = np.exp(-1j * np.outer(spaced, offsets(len(stamp) // 2)[0]))
        return phases @ stamp @ phases[40:].T

    def gaussian(extent: Floats) -> Floats:
        xx, xy, yy = extent.T[:, :, None, None]
        return np.exp(-(xx * kx**2 + 2 * xy * kx * ky + yy * ky**2) / 2)

    power = np.abs(transform(kernels.template)) ** 2 * transform(kernels.inverse_correlation).real
    power = power.clip(0) * (np.maximum(abs(kx), abs(ky)) < np.pi)
    sizes = gaussian(np.outer([-1, 0, 2, 8, 32, 128], beam.extent))
    # Further out lies only what cutting the template short has left, which a narrow source
    # would raise without bound.
    power *= gaussian(beam.extent[None])[0] > 1e-4
    passed = sizes * power
    total = (passed * area).sum((1, 2), keepdims=True)
    typical = (passed**2 * area).sum((1, 2), keepdims=True) / total
    mode_weights = sizes**2 / (passed + 0.03 * typical) / total
    root = np.sqrt(area * mode_weights.sum(axis=0))
    design = (gaussian(extents) * root).reshape(len(extents), -1).T
    scale = np.linalg.norm(design, axis=0)
    weights = np.linalg.lstsq(design / scale, (power * root).ravel(), rcond=1e-6)[0] / scale
    xx, xy, yy = extents.T
    return weights / (weights / np.sqrt(xx * yy - xy**2)).sum()
