"""A noiseless sky with given counts, seen through a map's filter and measured as its catalog is.

Faint sources merge there, so the number of its peaks is finite even where the counts diverge.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial import KDTree

from aztecfilt.filtering.filter import Filter
from aztecfilt.model.counts_models import LogCounts
from aztecfilt.model.geometry import offsets
from aztecfilt.model.images import Floats, Integers
from aztecfilt.numerics import fft
from aztecfilt.numerics.interpolation import sample
from aztecfilt.numerics.peaks import find_peaks
from aztecfilt.numerics.robust import robust_width

QUANTILES = 21  # This many quantiles describe each distribution of `QuietSky.surplus`.
_SIDE = 1280  # cells along a side of the simulated sky
_CELLS_PER_BEAM = 4  # across the FWHM of the beam's minor axis
_FITTED_ABOVE = 4.5  # σ. A map's noise and zero level are measured without such sources.
_FEWEST_PEAKS = 30  # A bin of height needs this many peaks to have statistics of its own.


@dataclass(frozen=True, eq=False)
class QuietSky:
    """The statistics of the simulated sky's peaks.

    `prior` is the logarithm of their density, by height. `upper_edges` are those of bins of height.
    `surplus[bin]` holds evenly spaced quantiles of how far a peak in that bin exceeds the flux of
    its brightest source. `variance` is what sources too faint to be fitted add to a flux.
    """

    prior: LogCounts
    upper_edges: Floats
    surplus: Floats
    variance: float


def quiet_sky(counts: LogCounts, map_filter: Filter, sigma: float) -> QuietSky:
    """Simulate the sky of these counts. `sigma` is the usual error of a flux."""
    kernels = map_filter.kernels
    cell = kernels.beam.axes[0] / _CELLS_PER_BEAM
    middle = len(kernels.response) // 2
    dx, dy = offsets(int(min(middle, kernels.beam.pixels(8)) / cell))
    response = sample(kernels.response, middle + cell * dx, middle + cell * dy)
    response /= kernels.uniform_denominator
    area = (_SIDE * cell) ** 2 * map_filter.grid.sky_area / 3600**2

    def numbers(edges: Floats) -> tuple[Floats, Floats]:
        """The middle of each bin of flux, and its number of sources. Fluxes are in σ."""
        middles = (edges[1:] + edges[:-1]) / 2
        return middles, np.exp(counts(sigma * middles)) * sigma * np.diff(edges) * area

    sky, brightest = _draw(*numbers(np.geomspace(0.01, 40, 400)))
    at, heights, residual = _measure(fft.correlate(sky, response), response)
    dx, dy = offsets(_CELLS_PER_BEAM // 2)
    steps = (dy * _SIDE + dx)[np.hypot(dx, dy) <= _CELLS_PER_BEAM / 2]
    surplus = heights - brightest.take(at[:, None] + steps, mode="clip").max(axis=1)

    edges = np.append(0, np.geomspace(0.25, 30, 40))
    middles, expected = numbers(edges)
    # Where the simulation runs out of peaks, the ratio of peaks to sources goes to 1.
    found = np.histogram(heights, edges)[0]
    log_ratio = np.log((found + _FEWEST_PEAKS) / (expected + _FEWEST_PEAKS))
    # There each source sits on a random piece of the sky, which then gives the surplus.
    shares = (np.arange(QUANTILES) + 0.5) / QUANTILES
    anywhere = np.quantile(residual[::5, ::5], shares)
    quantiles = []
    for low, high in itertools.pairwise(edges):
        in_bin = surplus[(heights > low) & (heights <= high)]
        quantiles.append(np.quantile(in_bin, shares) if len(in_bin) >= _FEWEST_PEAKS else anywhere)
    middles = sigma * middles

    def prior(flux: Floats) -> Floats:
        return counts(np.maximum(flux, middles[0])) + np.interp(flux, middles, log_ratio)

    return QuietSky(
        prior=prior,
        upper_edges=sigma * edges[1:],
        surplus=sigma * np.array(quantiles),
        variance=(sigma * robust_width(residual[::5, ::5].ravel())) ** 2,
    )


def _draw(fluxes: Floats, numbers: Floats) -> tuple[Floats, Floats]:
    """Draw a sky: each cell's flux above the zero level, and the flux of its brightest source."""
    random = np.random.default_rng(0)
    cells = _SIDE**2
    sky, brightest = np.zeros((2, cells), np.float32)
    variance = 0.0
    for flux, number in zip(fluxes, numbers, strict=True):
        if number > cells / 20:  # With this many to a beam, their sum is Gaussian.
            variance += flux**2 * number / cells
        else:
            where = random.integers(cells, size=random.poisson(number))
            np.add.at(sky, where, np.float32(flux))
            brightest[where] = flux
    sky += math.sqrt(variance) * random.standard_normal(cells, np.float32)
    sky -= np.mean(sky, where=sky < _FITTED_ABOVE)
    return sky.reshape(_SIDE, _SIDE), brightest


def _measure(filtered: Floats, response: Floats) -> tuple[Integers, Floats, Floats]:
    """The peaks' cells, their heights less their bright neighbours, and the residual."""
    x, y, heights = find_peaks(filtered, 1e-3)
    cells = np.rint([y, x]).astype(int)
    bright = heights > _FITTED_ABOVE
    half = len(response) // 2
    bright_cells = cells[:, bright].T
    tree = KDTree(bright_cells)
    pairs = tree.sparse_distance_matrix(tree, half, np.inf, output_type="ndarray")
    overlaps = response[tuple((bright_cells[pairs["i"]] - bright_cells[pairs["j"]] + half).T)]
    matrix = sparse.csr_array((overlaps, (pairs["i"], pairs["j"])), (len(bright_cells),) * 2)
    fitted = np.zeros_like(filtered)
    fitted[tuple(bright_cells.T)] = cg(matrix, heights[bright], rtol=1e-3)[0]
    model = fft.correlate(fitted, response)
    return cells[0] * _SIDE + cells[1], heights - (model - fitted)[tuple(cells)], filtered - model
