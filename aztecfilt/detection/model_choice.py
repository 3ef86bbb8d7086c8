"""Which model each source, or each close pair, should have: a point, a Gaussian or two points."""

from dataclasses import dataclass

import numpy as np

from aztecfilt.detection.scores import extent_scores
from aztecfilt.detection.significance import CLOSEST_PAIR, EXTENT_CHI2
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import Misfit
from aztecfilt.fitting.neighbours import marked, source_pairs, within
from aztecfilt.fitting.sources import Sources, within_limits
from aztecfilt.fitting.trials import fit_trials
from aztecfilt.model.geometry import as_matrices, principal_variances
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.numerics.interpolation import bilinear

# Further apart than this many FWHM there is a deep dip between two sources, so they are not one.
_WIDEST_PAIR = 1.6
# A model is replaced only by one that is better by this much χ², so that the two cannot alternate.
_HYSTERESIS = 1.0


@dataclass(frozen=True, eq=False)
class _Model:
    """One candidate model for every site.

    It has a `second` source only where it is `paired`. Only the sites that are `offered` it may
    choose it.
    """

    first: Sources
    second: Sources
    paired: Mask
    offered: Mask

    @property
    def parts(self) -> tuple[Sources, Sources]:
        return self.first, self.second.with_amplitude(self.second.amplitude * self.paired)


def better_models(
    fit: Fit, which: Mask, threshold: float, tolerance: float, rejected: Sources
) -> tuple[Mask, Sources]:
    """Which sources to remove, among `which` and their partners, and the sources to add instead.

    No source is split in two where a companion has been `rejected` before.
    """
    sites = _Sites(fit, _site_members(fit, which), threshold)
    if not len(sites.members):
        return np.zeros(len(fit.sources), bool), Sources.none()
    models, gains = sites.fitted(sites.starts(rejected), tolerance)
    net_gain = np.array(
        [gain - sites.cost(model) for model, gain in zip(models, gains, strict=True)]
    )
    net_gain[0] += _HYSTERESIS
    net_gain[1:][~np.array([sites.is_possible(model) for model in models[1:]])] = -np.inf
    choice = net_gain.argmax(axis=0)
    paired = sites.paired
    # A change to a pair goes before a change to one of its members.
    taken = marked(len(fit.sources), sites.members[paired & (choice > 0)].ravel())
    choice[~paired & taken[sites.members[:, 0]]] = 0
    added = Sources.none()
    for kind, model in enumerate(models[1:], 1):
        added += model.first[choice == kind] + model.second[(choice == kind) & model.paired]
    gone = sites.members[choice > 0].ravel()
    return marked(len(fit.sources), gone[gone >= 0]), added


def _site_members(fit: Fit, which: Mask) -> Integers:
    """The sites whose model is in question: single sources and close pairs.

    The result is [site, 2] of indices, with the higher S/N first and -1 for a missing second.
    """
    sources = fit.sources
    # Without most of its pixels, a source cannot show its shape.
    whole = ~fit.scene.is_cut(sources)
    alone = which & whole
    # The score is the gain of one linear step, which may be only half of a full fit's.
    points = alone & ~sources.is_gaussian
    alone[points] = extent_scores(fit, points).chi2 > EXTENT_CHI2 / 2

    first, second, distance = source_pairs(sources, fit.scene.beam, _WIDEST_PAIR)
    wanted = (fit.snr[first] > fit.snr[second]) & (sources.sign[first] == sources.sign[second])
    wanted &= (alone[first] | alone[second]) & whole[first] & whole[second]
    taken: set[int] = set()
    members = [[index, -1] for index in np.flatnonzero(alone).tolist()]
    closest_first = np.argsort(distance[wanted], kind="stable")
    for pair in np.c_[first, second][wanted][closest_first].tolist():
        if taken.isdisjoint(pair):
            taken.update(pair)
            members.append(pair)
    return np.array(members, int).reshape(-1, 2)


class _Sites:
    """Fits the candidate models of all the sites at once, and says what each must gain."""

    def __init__(self, fit: Fit, members: Integers, threshold: float) -> None:
        self._fit = fit
        self._beam = fit.scene.beam
        self._point_chi2 = threshold**2
        self.members = members
        self.paired = members[:, 1] >= 0
        self._first = fit.sources[members[:, 0]]
        second = fit.sources[np.where(self.paired, members[:, 1], members[:, 0])]
        self._second = second.with_amplitude(second.amplitude * self.paired)
        self._snr = fit.snr[members[:, 0]]
        self._misfit = Misfit.at(self._first, self._snr, fit.sources, fit.snr, self._beam)

    def starts(self, rejected: Sources) -> list[_Model]:
        """The four candidates: the present model, one point, one Gaussian and two points.

        A site is not offered a candidate that is the same as its present model.
        """
        one = self._first
        other = self._second
        paired = self.paired
        beam = self._beam
        # A pair is merged into a source with the same total, centroid and second moments.
        share = (other.amplitude / (one.amplitude + other.amplitude))[:, None]
        dx, dy = other.x - one.x, other.y - one.y
        moments = one.extent + share * (other.extent - one.extent)
        moments += share * (1 - share) * np.c_[dx * dx, dx * dy, dy * dy]
        centre = one.shifted(share[:, 0] * dx, share[:, 0] * dy)
        centre = centre.with_amplitude(one.amplitude + other.amplitude)
        wide = one.is_gaussian | other.is_gaussian
        nowhere = np.zeros(len(one), bool)
        everywhere = ~nowhere
        step = extent_scores(self._fit, self.members[:, 0]).extent
        extent = within_limits(np.where((paired | wide)[:, None], moments, step), beam)

        # Points cannot stand for a source that is surely wide in every direction.
        width = principal_variances(beam.relative(one.extent))[:, 0].clip(0)
        compact = (self._snr * width / (2 + width)) ** 2 < 4 * EXTENT_CHI2
        companion = Sources(np.where(paired[:, None], other.values, self._companion(extent).values))
        split = ~marked(len(one), within(rejected, one, beam, _WIDEST_PAIR)[1])
        as_point = centre.with_extent(0)
        as_gaussian = centre.with_extent(extent)
        points = (one.with_extent(0), companion.with_extent(0))
        return [
            _Model(one, other, paired=paired, offered=everywhere),
            _Model(as_point, other, paired=nowhere, offered=(paired | wide) & compact),
            _Model(as_gaussian, other, paired=nowhere, offered=paired | ~wide),
            _Model(*points, paired=everywhere, offered=np.where(paired, wide, split) & compact),
        ]

    def _companion(self, extent: Floats) -> Sources:
        """A point one FWHM along each long axis, on the side where the residual is higher."""
        one = self._first
        dx, dy = np.linalg.eigh(as_matrices(extent))[1][:, :, 1].T
        dx, dy = np.array([dx, dy]) / self._beam.distance(dx, dy)
        ahead = bilinear(self._fit.residual_snr, one.x + dx, one.y + dy)
        behind = bilinear(self._fit.residual_snr, one.x - dx, one.y - dy)
        side = np.where(one.sign * (ahead - behind) > 0, 1, -1)
        side *= self._fit.scene.allows(one.x + side * dx, one.y + side * dy)
        return one.shifted(side * dx, side * dy).with_amplitude(one.amplitude / 10)

    def fitted(self, models: list[_Model], tolerance: float) -> tuple[list[_Model], Floats]:
        """Each model at its best, and the χ² that it removes, as [model, site]."""
        offered = np.array([model.offered for model in models])
        values = np.array([[model.first.values, model.second.values] for model in models])
        used = np.array([[model.offered, model.offered & model.paired] for model in models])
        trial = np.broadcast_to((np.cumsum(offered) - 1).reshape(len(models), 1, -1), used.shape)
        replaced = self.members[np.nonzero(offered)[1]]
        gains = np.full(offered.shape, -np.inf)
        best, gains[offered] = fit_trials(
            self._fit, Sources(values[used]), trial[used], replaced, tolerance
        )
        values[used] = best.values
        fitted = [
            _Model(Sources(first), Sources(second), model.paired, model.offered)
            for (first, second), model in zip(values, models, strict=True)
        ]
        # Each gain over the present model is discounted for the sky that leaks in at gaps.
        present = fitted[0]
        for model, gain in zip(fitted[1:], gains[1:], strict=True):
            sites = model.offered
            change = [part[sites] for part in model.parts]
            change += [-part[sites] for part in present.parts]
            more = gain[sites] - gains[0, sites]
            factor = self._fit.scene.leak_factor(np.abs(more), self._first[sites], change)
            gain[sites] = gains[0, sites] + more / factor
        return fitted, gains

    def is_possible(self, model: _Model) -> Mask:
        """Where the model keeps the site's sign, and its two sources can be told apart."""
        one = model.first
        other = model.second
        sign = self._first.sign
        apart = self._beam.distance(one.x - other.x, one.y - other.y) >= CLOSEST_PAIR
        return (one.sign == sign) & (~model.paired | (apart & (other.sign == sign)))

    def cost(self, model: _Model) -> Floats:
        """The χ² that the model must remove at each site, beyond what a single point does."""
        cost = EXTENT_CHI2 * (1 + self._misfit.least) * model.first.is_gaussian
        if not (pairs := model.paired & model.offered).any():
            return cost
        fit = self._fit
        both = model.first[pairs] + model.second[pairs]
        snr = fit.scene.snr(both).reshape(2, -1)
        sites = np.arange(pairs.sum())
        brighter = snr.argmax(axis=0)
        primary = both[len(sites) * brighter + sites]
        companion = both[len(sites) * (1 - brighter) + sites]
        misfit = Misfit.between(
            companion, primary, snr.max(axis=0), self._beam, self._misfit[pairs]
        )
        pending = (primary, companion, -self._first[pairs], -self._second[pairs])
        minimum = self._point_chi2 + EXTENT_CHI2 * model.second.is_gaussian[pairs]
        cost[pairs] += minimum * misfit.variance_in(fit, pending)
        return cost
