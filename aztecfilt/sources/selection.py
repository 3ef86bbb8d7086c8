"""Which model each source, or each close pair, should have: a point, a Gaussian or two points."""

from dataclasses import dataclass, replace

import numpy as np

from aztecfilt.filtering.interpolation import bilinear
from aztecfilt.model.geometry import as_matrices
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.runtime.helpers import shared
from aztecfilt.sources.allowance import (
    BEAM_ERROR,
    EXTENT_PRICE,
    WORST_MISFIT,
    Exposure,
    circles,
    exposure,
    variances,
    wings,
)
from aztecfilt.sources.components import GAUSSIAN, POINT, Sources
from aztecfilt.sources.extraction import Extraction
from aztecfilt.sources.local_fit import Patches
from aztecfilt.sources.modes import PATCH_RADIUS, SMALL_PATCH_RADIUS, SMALL_SOURCE, Modes
from aztecfilt.sources.neighbours import marked, source_pairs
from aztecfilt.sources.scores import extent_scores

# In FWHM. Closer than this, two points differ from a Gaussian by less than the beam's error.
CLOSEST_PAIR = 0.6
# Further apart than this many FWHM there is a deep dip between two sources, so they are not one.
_WIDEST_PAIR = 1.6
# A model is replaced only by one that is this much cheaper, so that the two cannot alternate.
_HYSTERESIS = 1.0
_ROUNDING = 1e-5  # of χ², in single precision
_STARTING_WIDTHS = (0.0, 1.0, 2.0, 4.0)  # of a Gaussian, in beams; it is fitted from the best
_CHUNK_AREA = 4000  # the patches at a time, times their squared radius: about a core's cache


@dataclass(frozen=True, eq=False)
class _Proposal:
    """New `sources` for the sites of old ones, each of which is a pair, or one source given twice.

    `site` numbers each new source's, and `needed` is the gain in χ² that would pay for each site.
    """

    first: Integers
    second: Integers
    needed: Floats
    sources: Sources
    site: Integers

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, sites: Mask) -> "_Proposal":
        kept, number = sites[self.site], np.cumsum(sites) - 1
        old = (self.first[sites], self.second[sites], self.needed[sites])
        return _Proposal(*old, self.sources[kept], number[self.site[kept]])


def reselect(found: Extraction, threshold: float, which: Mask) -> tuple[Extraction, Sources]:
    """With better models for the sources marked `which`. Also returns those that are new."""
    scene, sources = found.scene, found.sources
    # Without most of its pixels, a source cannot show its shape.
    whole = ~scene.is_cut(sources)
    alone = which & whole
    # The score is the first step's gain. Where the fit has far to go, it can be half of the whole.
    points = alone & ~sources.is_gaussian
    scores = extent_scores(Extraction(scene, sources[points], found.residual))
    alone[points] = scores.chi_squared > EXTENT_PRICE / 2
    first, second = (
        np.append(ends, np.flatnonzero(alone)) for ends in _partners(found, which, whole)
    )
    widths = sources.widths(scene.beam)
    small = np.maximum(widths[first], widths[second]) < SMALL_SOURCE
    chunks = [
        (first[part], second[part], threshold, scene.patch_modes(radius))
        for radius, sites in ((PATCH_RADIUS, ~small), (SMALL_PATCH_RADIUS, small))
        for part in _in_chunks(np.flatnonzero(sites), _CHUNK_AREA // radius**2)
    ]
    proposals = shared(lambda chunk: _Sites(found, *chunk).best(), chunks)
    # A change to a pair goes before a change to one of its members.
    paired = np.zeros(len(sources), bool)
    for each in proposals:
        is_pair = each.first != each.second
        paired[each.first[is_pair]] = paired[each.second[is_pair]] = True
    proposals = [each[(each.first != each.second) | ~paired[each.first]] for each in proposals]
    if not any(map(len, proposals)):
        return found, Sources.none()
    # A patch takes the coverage as even. Each change must also pay under the true weights.
    tried = _applied(found, proposals)
    both = found.residual + tried[0].residual
    confirmed = [_confirmed(found, each, both) for each in proposals]
    return (
        tried
        if sum(map(len, confirmed)) == sum(map(len, proposals))
        else _applied(found, confirmed)
    )


def _in_chunks(sites: Integers, most: int) -> list[Integers]:
    return np.array_split(sites, -(-len(sites) // most)) if len(sites) else []


def _applied(found: Extraction, proposals: list[_Proposal]) -> tuple[Extraction, Sources]:
    new = sum((each.sources for each in proposals), Sources.none())
    old = marked(
        len(found.sources),
        np.concatenate([np.append(each.first, each.second) for each in proposals]),
    )
    return found.changed(old, new), new


def _confirmed(found: Extraction, proposal: _Proposal, residuals: Floats) -> _Proposal:
    """The sites that pay, given the sum of the residuals before and after all the changes."""

    def explained(sources: Sources) -> Floats:
        return sources.amplitude * sources.overlaps(residuals, 0)[:, 0, 0]

    one, other = found.sources[proposal.first], found.sources[proposal.second]
    gain = np.bincount(proposal.site, explained(proposal.sources), len(one))
    gain = gain - explained(one) - explained(other) * (proposal.first != proposal.second)
    return proposal[gain > proposal.needed * bilinear(found.scene.noise, one.x, one.y) ** 2]


def _partners(found: Extraction, which: Mask, whole: Mask) -> tuple[Integers, Integers]:
    """Close pairs of one sign, the closest first, with no source in two."""
    sources = found.sources
    first, second, distance = source_pairs(sources, found.scene.beam, _WIDEST_PAIR)
    wanted = (first < second) & (sources.sign[first] == sources.sign[second])
    wanted &= (which[first] | which[second]) & whole[first] & whole[second]
    taken: set[int] = set()
    chosen = []
    for pair in np.c_[first, second][wanted][np.argsort(distance[wanted], kind="stable")].tolist():
        if taken.isdisjoint(pair):
            taken.update(pair)
            chosen.append(pair)
    ends = np.array(chosen, int).reshape(-1, 2)
    return ends[:, 0], ends[:, 1]


class _Sites:
    """Patches of the residual, each with its own sources put back and made positive."""

    def __init__(
        self, found: Extraction, first: Integers, second: Integers, threshold: float, modes: Modes
    ) -> None:
        scene = found.scene
        self._scene, self._point_price = scene, threshold**2
        self._beam, self._paired = scene.beam, first != second
        one, other, snr = found.sources[first], found.sources[second], found.snr
        share = snr[second] / np.maximum(snr[first] + snr[second], 1e-30)
        x, y = one.x + share * (other.x - one.x), one.y + share * (other.y - one.y)
        column, row = np.rint(x).astype(int), np.rint(y).astype(int)
        self._origin = Sources.points(column * 1.0, row * 1.0, one.sign)
        self._first, self._second = first, second
        self._present = [
            Sources(
                each.x - column,
                each.y - row,
                weight * each.strength / scene.error(each),
                each.extent,
            )
            for each, weight in ((one, 1), (other, self._paired))
        ]
        self._centre = Sources.points(x - column, y - row, np.ones(len(x)))
        data = modes.of_patches(found.residual_everywhere, column, row)
        data *= one.sign[:, None]
        power = modes.mixed_power(scene.mix(one))
        self._patches = Patches(modes, data, power).plus(self._present)
        heights = np.maximum(snr[first], snr[second])
        self._exposed = exposure(self._origin, heights, found.sources, snr, self._beam)

    def best(self) -> _Proposal:
        """For the sites at which another kind of model is worth more than the present one."""
        patches = self._patches
        point = patches.fit([self._centre], POINT)
        gaussian = patches.fit([self._gaussian_start()], GAUSSIAN)
        pair = patches.fit(self._pair_start(gaussian[0][0]), POINT)
        models = [model for model, _ in (point, gaussian, pair)]
        gains = np.array(
            [
                np.where(self._is_possible(model), gain, -np.inf)
                for model, gain in (point, gaussian, pair)
            ]
        )
        prices = np.array([self._price(model) for model in models])
        prices[2] = self._price(pair[0], (gains - prices).argmax(axis=0) == 2)
        worth, paid = gains - prices, self._price(self._present)
        # A model of the same kind is only a step of the fit, which the joint fit makes better.
        wide = self._present[0].is_gaussian | self._present[1].is_gaussian
        same = [~self._paired & ~wide, ~self._paired & wide, self._paired & ~wide]
        present = np.maximum(
            patches.gain(self._present) - paid, np.where(same, worth, -np.inf).max(axis=0)
        )
        changed = np.flatnonzero(
            worth.max(axis=0) > present + _HYSTERESIS + _ROUNDING * np.abs(present)
        )
        kinds, sources, sites = worth.argmax(axis=0)[changed], Sources.none(), []
        for kind, model in enumerate(models):
            for component in model:
                sources += self._in_scene(component)[changed[kinds == kind]]
                sites.append(np.flatnonzero(kinds == kind))
        needed = prices[kinds, changed] - paid[changed]
        return _Proposal(
            self._first[changed], self._second[changed], needed, sources, np.concatenate(sites)
        )

    def _in_scene(self, local: Sources) -> Sources:
        placed = replace(local, x=local.x + self._origin.x, y=local.y + self._origin.y)
        return replace(
            placed, amplitude=local.amplitude * self._origin.sign * self._scene.error(placed)
        )

    def _is_possible(self, model: list[Sources]) -> Mask:
        possible = np.ones(len(self._origin), bool)
        for component in model:
            x, y = component.x + self._origin.x, component.y + self._origin.y
            possible &= (component.amplitude > 0) & self._scene.allows(x, y)
        if len(model) == 2:
            possible &= self._separation(model) >= CLOSEST_PAIR
        return possible

    def _separation(self, model: list[Sources]) -> Floats:
        return self._beam.distance(model[0].x - model[1].x, model[0].y - model[1].y)

    def _price(self, model: list[Sources], wanted: Mask | bool = False) -> Floats:
        """Of all but the first point, which every model has.

        A pair's circle is sampled only where that is `wanted`. Elsewhere its price is the least.
        """
        price = EXTENT_PRICE * self._exposed.allowance() * model[0].is_gaussian
        if len(model) == 1:
            return price
        patches, both = self._patches, model[0] + model[1]
        own = np.tile(patches.power, (2, 1)) * patches.modes.envelope(2 * both.extent)
        snr, sites = (
            (both.strength * np.sqrt(own.sum(axis=1))).reshape(2, -1),
            np.arange(len(price)),
        )
        host, guest = (
            both[len(sites) * choice + sites] for choice in (snr.argmax(0), 1 - snr.argmax(0))
        )
        reach = (snr.max(axis=0) * wings(self._separation(model))) ** 2
        exposed = Exposure(
            self._exposed.least + BEAM_ERROR**2 * reach,
            self._exposed.most + WORST_MISFIT**2 * reach,
            host,
        )
        seen, some = np.zeros((2, len(price))), wanted & (guest.amplitude != 0)
        if some.any():
            x, y, clear = circles(guest[some], host[some], self._beam)
            seen[:, some] = variances(
                patches[some].plus([host[some], guest[some]], -1).values(x, y), clear
            )
        second = self._point_price + EXTENT_PRICE * model[1].is_gaussian
        allowance = np.where(some, exposed.allowance(seen), exposed.allowance())
        return price + second * allowance * (guest.amplitude != 0)

    def _gaussian_start(self) -> Sources:
        """The best of a few round Gaussians, and of the one with the present model's moments."""
        one, other = self._present
        share = (other.amplitude / np.maximum(one.amplitude + other.amplitude, 1e-30))[:, None]
        dx, dy = one.x - other.x, one.y - other.y
        moments = one.extent + share * (other.extent - one.extent)
        moments = moments + share * (1 - share) * np.c_[dx * dx, dx * dy, dy * dy]
        trials = np.array(
            [moments, *(0 * moments + width**2 * self._beam.extent for width in _STARTING_WIDTHS)]
        )
        patches = self._patches
        centred = (patches.data * patches.modes.phase(self._centre.x, self._centre.y)).real
        heights = [
            (centred * shape).sum(axis=1) / np.sqrt((patches.power * shape**2).sum(axis=1))
            for shape in map(patches.modes.envelope, trials)
        ]
        return replace(self._centre, extent=trials[np.argmax(heights, axis=0), range(len(dx))])

    def _pair_start(self, gaussian: Sources) -> list[Sources]:
        """The present pair, or else equal points with the Gaussian's spread along its long axis."""
        spreads, axes = np.linalg.eigh(as_matrices(gaussian.extent))
        least = (CLOSEST_PAIR / 2 * self._beam.fwhm) ** 2
        dx, dy = (axes[:, :, 1] * np.sqrt(np.maximum(spreads[:, 1:], least))).T
        return [
            Sources.points(
                np.where(self._paired, each.x, gaussian.x + side * dx),
                np.where(self._paired, each.y, gaussian.y + side * dy),
                gaussian.amplitude,
            )
            for each, side in zip(self._present, (1, -1), strict=True)
        ]
