"""The best sum of several bands' S/N, for sources of given colours.

With x the bands' S/N, R their covariance, and u the S/N that a source of unit flux would have,

    z = uᵀR⁻¹x / √(uᵀR⁻¹u)

The bands share their sky, whose share of the noise grows with depth. So R is measured apart in a
few classes of depth.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from aztecfilt.model.images import Floats, Integers, Mask

# Without colours, each band is tried alone, and so are these ratios between the S/N in the first
# and the last band. Any smooth spectrum then loses under a tenth of its S/N.
_TILTS = (1.0, 4.0, 1 / 4)
# R is measured in at most this many classes of depth.
_MOST_CLASSES = 4
_BEAMS_A_CLASS = 3000  # This many beams measure a correlation to 0.02.
# The bands are first taken as calibrated and independent, with the weight of this many beams.
_PRIOR_BEAMS = 30
_SOURCE_SNR = 4.0  # Pixels beyond this hold what is left of a source, and are clipped.
_LEAST_EIGENVALUE = 0.05  # No two real bands agree so well that their difference is noiseless.
_TRIAL_SNR = 4.0  # the S/N at which the effective number of trials is counted
_TRIAL_DRAWS = 2000  # random draws for each trial in that count


def trial_spectra(depths: Floats, widths: Floats) -> Floats:
    """The fluxes to try, as [trial, band]. The first has the same S/N in every band."""
    rank = np.argsort(np.argsort(widths, kind="stable")) / max(len(widths) - 1, 1) - 0.5
    return np.vstack([np.power.outer(_TILTS, -rank), np.eye(len(depths))]) * depths


@dataclass(frozen=True, eq=False)
class Covariances:
    """R in each class of depth.

    `matrices` is [class, band, band], and `classes` is an image of each pixel's class.
    """

    matrices: Floats
    classes: Integers

    @classmethod
    def measure(
        cls, snr: Floats, inverse_error: Floats, quiet: Mask, beam_area: float
    ) -> "Covariances":
        """Measure R on images that are [band, y, x], and 0 where a band is absent.

        The bright sources have been subtracted from `snr`, and `quiet` is clear of where they were.
        """
        present = inverse_error > 0
        several = present.sum(axis=0) > 1
        top = np.maximum(inverse_error.max(axis=(1, 2), keepdims=True), 1e-30)
        depth = (inverse_error / top).sum(axis=0) / np.maximum(present.sum(axis=0), 1)
        count = int(np.clip(several.sum() / beam_area // _BEAMS_A_CLASS, 1, _MOST_CLASSES))
        edges = np.quantile(depth[several], np.arange(1, count) / count) if count > 1 else []
        classes = np.searchsorted(edges, depth)
        clipped = snr.clip(-_SOURCE_SNR, _SOURCE_SNR)
        prior = _PRIOR_BEAMS * beam_area
        present = present & quiet
        matrices = [_covariance(clipped, present & (classes == n), prior) for n in range(count)]
        return cls(np.array(matrices), classes)

    def combine(
        self, snr: Floats, spectra: Floats, inverse_error: Floats, classes: Integers
    ) -> Floats:
        """z as [trial, place], from the S/N x and from 1/σ, which are both [band, place].

        u is each trial's spectrum over σ. A band is absent where its x is exactly 0.
        """
        result = np.zeros((len(spectra), snr.shape[1]), snr.dtype)
        # Places of one class and one set of bands share R⁻¹. A kind holds the class in its high
        # bits, and has one low bit for each band that is present.
        bits = 1 << np.arange(len(snr))
        kinds = (classes << len(snr)) + bits @ (snr != 0)
        for kind in np.flatnonzero(np.bincount(kinds)).tolist():
            if not len(bands := np.flatnonzero(kind & bits)):
                continue
            places = np.flatnonzero(kinds == kind)
            inverse = np.linalg.inv(self.matrices[kind >> len(snr)][np.ix_(bands, bands)])
            x = snr[bands].take(places, 1)
            weight = inverse_error[bands].take(places, 1)
            # Each band is scaled to about 1, which keeps the squares in single precision's range.
            top = weight.max(axis=1, keepdims=True) + 1e-30
            scaled = spectra[:, bands] * top.T
            weight = weight / top
            # `square` is uᵀR⁻¹u, and `overlap` is uᵀR⁻¹x.
            forms = (scaled[:, :, None] * inverse * scaled[:, None, :]).reshape(len(scaled), -1)
            square = forms.astype(x.dtype) @ (weight[:, None] * weight).reshape(forms.shape[1], -1)
            overlap = scaled.astype(x.dtype) @ (weight * (inverse.astype(x.dtype) @ x))
            result[:, places] = overlap / np.sqrt(np.maximum(square, 1e-30))
        return result

    @property
    def deepest(self) -> Floats:
        return self.matrices[-1]


def _covariance(snr: Floats, present: Mask, prior: float) -> Floats:
    """The bands' covariance, drawn towards the identity with the weight of `prior` pixels."""
    matrix = np.eye(len(snr))
    for a, b in itertools.combinations_with_replacement(range(len(snr)), 2):
        both = present[a] & present[b]
        one, other = snr[a][both].astype(float), snr[b][both].astype(float)
        matrix[a, b] = matrix[b, a] = (one @ other + prior * (a == b)) / (len(one) + prior)
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T


def independent_trials(signals: Floats, covariance: Floats) -> float:
    """How many times more often noise passes a high S/N in the best trial than in a single one.

    This is importance sampling. Noise is drawn above that S/N in each trial in turn, and a draw
    that passes in m trials counts as 1/m.
    """
    weights = np.linalg.solve(np.linalg.cholesky(covariance), signals.T).T
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    random = np.random.default_rng(0)
    total = 0.0
    for axis in weights:
        noise = random.normal(size=(_TRIAL_DRAWS, len(axis)))
        height = -ndtri(random.random(_TRIAL_DRAWS) * ndtr(-_TRIAL_SNR))
        noise += np.outer(height - noise @ axis, axis)
        passes = (noise @ weights.T > _TRIAL_SNR).sum(axis=1)
        total += float(np.mean(1 / np.maximum(passes, 1)))
    return total
