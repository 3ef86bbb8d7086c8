"""Number counts, unfolded with the injections' record of what the finder does to each flux.

A smooth model of the counts, and the number of noise peaks, are fitted to the catalog through that
record. They say how likely each entry is to be noise or to have come from each true flux. Entries
are shared out accordingly, then divided by completeness and area.
"""

import math
from collections.abc import Callable

import numpy as np

from aztecfilt.model.geometry import GAUSSIAN_AREA
from aztecfilt.model.images import Floats, Integers, Rows
from aztecfilt.survey.completeness import Completeness

_BINS_PER_DECADE = 8
_MEASURED_STEP = 0.1  # in ln S, between the cells of measured flux
_TRUE_STEP = 0.05  # in ln S, between the cells of true flux
_BOOTSTRAPS = 300
_FEWEST_IN_CROWD = 20  # Fewer entries have Poisson errors that cover any blending.
NONE_SEEN = 1.84  # Poisson's 84% limit on the mean, where no source is counted
# ln dN/dlnS = a + b·u − c·(eᵘ − 1 − u), with u = ln(S/pivot), is a Schechter function. Weak priors
# on b and c keep the fit of a short catalog stable. The fourth parameter is the logarithm of the
# number of noise peaks over that expected, which faint sources raise a little.
_PRIOR_MEAN = np.array([0, -2.5, 1.0, 0.1])
_PRIOR_PRECISION = np.diag(np.array([100, 2.0, 1.5, 0.15]) ** -2)

ROW = np.dtype(
    [
        ("flux", float),
        ("flux_lo", float),
        ("flux_hi", float),
        ("entries", float),
        ("completeness", float),
        ("dnds", float),
        ("dnds_lo", float),
        ("dnds_hi", float),
        ("cumulative", float),
        ("cumulative_lo", float),
        ("cumulative_hi", float),
    ]
)


def beams_per_source(entries: int, false: float, fwhm: float, area: float) -> float:
    """The beams for each real source of a catalog of `area` deg², with a beam of `fwhm` arcsec."""
    if entries < false + _FEWEST_IN_CROWD:
        return math.inf
    return area / (GAUSSIAN_AREA * (fwhm / 3600) ** 2) / (entries - false)


def default_edges(flux: Floats, completeness: Completeness) -> Floats:
    """The bins' edges, from the flux at which the catalog is 20% complete."""
    lowest = completeness.flux_at(0.2)
    return edges_from(completeness.faintest if math.isnan(lowest) else lowest, flux)


def edges_from(lowest: float, flux: Floats) -> Floats:
    """Edges from `lowest` to the brightest entry, on a fixed grid that all fields share."""
    first = math.ceil(_BINS_PER_DECADE * math.log10(lowest) - 0.5)
    last = math.ceil(_BINS_PER_DECADE * math.log10(max(1.05 * flux.max(initial=0), 2 * lowest)))
    return 10 ** (np.arange(first, last + 1) / _BINS_PER_DECADE)


def bin_centres(edges: Floats, log_counts: Callable[[Floats], Floats]) -> Floats:
    """Where dN/dS equals its mean over each bin, given ln dN/dlnS as a function of flux."""
    flux = np.linspace(edges[:-1], edges[1:], 101, axis=1)
    log_dnds = log_counts(flux.ravel()).reshape(flux.shape) - np.log(flux)
    # Far beyond the data the model's fall means nothing, so it is held to a slope of -8.
    steepest = 8 * np.log(flux[:, -1:] / flux[:, :1])
    softening = np.minimum(1, steepest / np.maximum(np.ptp(log_dnds, axis=1, keepdims=True), 1e-9))
    density = np.exp(softening * (log_dnds - log_dnds.max(axis=1, keepdims=True)))
    nearest = np.abs(density - density.mean(axis=1, keepdims=True)).argmin(axis=1)
    return flux[np.arange(len(flux)), nearest]


def number_counts(
    flux: Floats, expected_false: float, completeness: Completeness, edges: Floats, seed: int
) -> Rows:
    """Rows of type `ROW`, for a catalog's fluxes and the noise peaks expected among them."""
    unfolding = _Unfolding(flux, expected_false, completeness, edges)
    entries = np.ones(len(flux))
    injections = np.ones(len(completeness.injections))
    best, shares, centres = unfolding.solve(entries, injections)
    # Poisson weights vary the number of entries too, as another field would.
    draw = np.random.default_rng(seed).poisson
    trials = np.array(
        [unfolding.solve(draw(entries), draw(injections))[0] for _ in range(_BOOTSTRAPS)]
    )
    rows = np.zeros(len(edges) - 1, ROW)
    rows["flux"] = centres
    rows["flux_lo"] = edges[:-1]
    rows["flux_hi"] = edges[1:]
    rows["entries"] = np.histogram(flux, edges)[0]
    rows["completeness"] = shares[:-1]
    # A bootstrap cannot tell how many sources an empty bin might have held. Poisson's 84% can.
    one_source = 1 / (completeness.area * np.maximum(shares[:-1], 0.01))
    for name, value, spread, width in (
        ("dnds", best[:-1], trials[:, :-1], np.diff(edges)),
        ("cumulative", sums_above(best)[:-1], sums_above(trials)[:, :-1], 1),
    ):
        low, high = np.percentile(spread, [16, 84], axis=0)
        rows[name] = value / width
        rows[f"{name}_lo"] = np.minimum(low, value) / width
        rows[f"{name}_hi"] = np.maximum(np.maximum(high, value), NONE_SEEN * one_source) / width
    return rows


def sums_above(numbers: Floats) -> Floats:
    return np.cumsum(numbers[..., ::-1], axis=-1)[..., ::-1]


class _Unfolding:
    """The counts of one catalog, under any weights on its entries and its injections.

    The bins are those of `edges`, and one more for everything brighter. The response is tabulated
    on finer *cells* of true and of measured flux.
    """

    def __init__(
        self, flux: Floats, expected_false: float, completeness: Completeness, edges: Floats
    ) -> None:
        self._area = completeness.area
        self._edges = np.append(edges, np.inf)
        low = math.log(completeness.faintest)
        high = math.log(completeness.brightest)
        # Near the top of the injections and beyond, an entry's flux is taken as it is.
        self._top = 0.75 * completeness.brightest
        self._flux = flux
        true = completeness.injections["flux"]
        cuts = np.append(
            np.linspace(low, high, max(2, round((high - low) / _TRUE_STEP))), np.log(edges)
        )
        cuts = np.unique(cuts.clip(low, high).round(9))
        self._true_cell = np.digitize(np.log(true), cuts[1:-1])
        self._middles = np.exp((cuts[1:] + cuts[:-1]) / 2)
        self._widths = np.diff(cuts)
        self._bin = np.digitize(self._middles, self._edges) - 1

        found = completeness.injections["found_flux"]
        self._found = np.isfinite(found)
        start = math.log(np.nanpercentile(found, 1))
        measured = np.exp(np.arange(math.log(self._top), start, -_MEASURED_STEP)[::-1])
        self._measured_cells = len(measured) + 1
        self._found_cell = np.digitize(found[self._found], measured)
        self._entry_cell = np.digitize(flux, measured)
        self._pivot = math.exp(start + 0.4)

        # The noise peaks in each cell of measured flux. One in a shallow part of the map has the
        # flux of a real source in a deep part, so their S/N is spread over the map's errors.
        snr = completeness.injections["found_snr"]
        bright = self._found & (true > np.percentile(true, 80))
        errors = np.percentile((found / snr)[bright], np.arange(0.5, 100))
        heights = np.nanmin(snr) + np.arange(0.01, 2.5, 0.02)
        odds = np.tile(heights**2 * np.exp(-(heights**2 - heights[0] ** 2) / 2), len(errors))
        cell = np.digitize(np.outer(errors, heights).ravel(), measured)
        self._false = (
            expected_false * np.bincount(cell, odds, self._measured_cells)[:-1] / odds.sum()
        )

    def _terms(self, flux: Floats) -> Floats:
        """The three terms that a, b and c multiply in the Schechter function."""
        u = np.log(flux / self._pivot)
        return np.column_stack([np.ones_like(u), u, 1 + u - np.exp(u)])

    def solve(
        self, entries: Floats | Integers, injections: Floats | Integers
    ) -> tuple[Floats, Floats, Floats]:
        """Each bin's sources per deg², its completeness, and the flux that stands for it.

        The arguments are the weight of each entry and of each injection.
        """
        cells = len(self._middles)
        bins = len(self._edges) - 1
        tried = np.maximum(np.bincount(self._true_cell, injections, cells), 1)
        pairs = self._found_cell * cells + self._true_cell[self._found]
        counted = np.bincount(pairs, injections[self._found], self._measured_cells * cells)
        response = counted.reshape(-1, cells) / tried
        # The last cell of measured flux is open-ended, so it is left out of the fit.
        seen = np.bincount(self._entry_cell, entries, self._measured_cells)[:-1]
        parameters = self._fit(response[:-1] * self._widths, seen)
        model = np.exp(self._terms(self._middles) @ parameters[:3]) * self._widths
        joint = response[:-1] * model
        expected = joint.sum(axis=1) + self._false * math.exp(parameters[3])
        # The entries, shared out among the cells of true flux that they may have come from.
        origins = seen / np.maximum(expected, 1e-300) @ joint

        inside = self._bin >= 0
        bright = self._flux >= self._top

        def binned(values: Floats) -> Floats:
            return np.bincount(self._bin[inside], values[inside], bins).astype(float)

        recovered = response.sum(axis=0)
        total = binned(model)
        plateau = recovered[-max(1, cells // 8) :].mean()
        shares = np.where(total > 0, binned(model * recovered) / np.maximum(total, 1e-300), plateau)
        unchanged = np.histogram(self._flux[bright], self._edges, weights=entries[bright])[0]
        numbers = binned(origins) + unchanged
        return (
            numbers / (self._area * np.maximum(shares, 1e-3)),
            shares,
            bin_centres(self._edges[:-1], lambda flux: self._terms(flux) @ parameters[:3]),
        )

    def _fit(self, response: Floats, seen: Floats | Integers) -> Floats:
        """The parameters that maximize the Poisson posterior, by Fisher scoring."""
        terms = self._terms(self._middles)
        parameters = _PRIOR_MEAN.copy()
        unit = (response @ np.exp(terms @ parameters[:3])).sum() + 1e-9
        parameters[0] = math.log(max(seen.sum() - self._false.sum(), 0.2 * seen.sum(), 0.1) / unit)
        centre = parameters.copy()
        for _ in range(20):
            weighted = response * np.exp(terms @ parameters[:3])
            false = self._false * math.exp(parameters[3])
            expected = weighted.sum(axis=1) + false + 1e-3
            slopes = np.column_stack([weighted @ terms, false])
            score = (seen / expected - 1) @ slopes - _PRIOR_PRECISION @ (parameters - centre)
            step = np.linalg.solve((slopes.T / expected) @ slopes + _PRIOR_PRECISION, score)
            parameters += step / max(1, np.abs(step).max())
            parameters[2] = max(parameters[2], 0)
            if np.abs(step).max() < 1e-3:
                break
        return parameters
