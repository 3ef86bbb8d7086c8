"""How many peaks a map of pure noise holds, by coverage and S/N."""

import numpy as np

from aztecfilt.model.images import Floats, Integers
from aztecfilt.numerics.peaks import find_peaks

# The bins of `NoisePeaks.counts`.
COVERAGE_BINS = 20  # of equal width, for coverage fractions from 0 to 1
SNR_EDGES = np.arange(2.5, 8.01, 0.25)  # lower edges; the last bin also holds everything above it
_NO_POSITIONS = np.empty((3, 0))


def no_peaks() -> Integers:
    return np.zeros((COVERAGE_BINS, len(SNR_EDGES)), np.int64)


def count_peaks(
    snr: Floats, fraction: Floats, core: tuple[slice, slice], taken_out: Floats = _NO_POSITIONS
) -> Integers:
    """[coverage bin, S/N bin]: the number of peaks within `core` of one source-free S/N map.

    `taken_out` are the x, y and S/N of peaks that were subtracted from it, but may be noise.
    """
    x, y, height = np.concatenate([find_peaks(snr, SNR_EDGES[0]), taken_out], axis=1)
    row, column = np.rint(y).astype(int), np.rint(x).astype(int)
    inside = (row >= core[0].start) & (row < core[0].stop)
    inside &= (column >= core[1].start) & (column < core[1].stop)
    counts = no_peaks()
    snr_bin = np.digitize(height, SNR_EDGES) - 1
    np.add.at(counts, (coverage_bin(fraction[row, column])[inside], snr_bin[inside]), 1)
    return counts


def coverage_bin(fraction: Floats) -> Integers:
    return np.minimum((fraction * COVERAGE_BINS).astype(int), COVERAGE_BINS - 1)
