"""Building a scene's model: add its peaks, choose their shapes, drop what fails, and look again."""

from collections.abc import Callable

import numpy as np

from aztecfilt.detection.candidates import ADMISSION, COUPLED, NEGATIVE_SNR, Candidates, least_snr
from aztecfilt.detection.halos import has_halo, with_halos, without_halos
from aztecfilt.detection.model_choice import better_models
from aztecfilt.detection.significance import CLOSEST_PAIR
from aztecfilt.detection.wide_scales import WideScales
from aztecfilt.fitting.covariance import amplitude_variance
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.misfit import own_misfit
from aztecfilt.fitting.neighbours import marked, pairs, source_pairs, within
from aztecfilt.fitting.parameters import Free
from aztecfilt.fitting.problem import CONVERGED, Problem, solved
from aztecfilt.fitting.sources import FLUX, GAUSSIAN, POINT, Sources
from aztecfilt.model.images import Floats, Integers, Mask

MOST_ROUNDS = 6  # Crowded points settle in four. Only diffuse emission would go on.
# Models are compared with their neighbours held, so two may take turns. This many changes end that.
_MOST_CHANGES = 3
# As a share of an error: a fit is tested once no step could gain a tenth of a unit of χ².
FOR_TESTS = 0.3
# A fit that is one error off leaves as much as it would have taken of the noise.
_FOR_NOISE = 1.0
# The noise has settled once a round could change the residual's mean square by less than this.
_SETTLED_NOISE = 0.02
# Under this S/N, a source's shape is nothing to the noise.
_FAINT = 8.0


def find_sources(start: Fit, threshold: float) -> Fit:
    """Add to the start until no peak of the residual passes the test at this S/N.

    Sources of both signs are fitted, since the ring of a negative one would pass for positive ones.
    """
    search = _Search(start, threshold)
    search.revise(Sources.none())
    search.add_wide_sources()
    for _ in range(MOST_ROUNDS):
        if not len((new := search.candidates()) + search.unsettled):
            break
        search.revise(new)
    search.add_wide_sources()
    return search.finished()


def roughly_solved(fit: Fit, which: Mask | bool = True) -> Fit:
    """As closely as the noise needs. All but the brightest Gaussians keep their shapes."""
    counts = np.where(fit.sources.is_gaussian, np.where(has_halo(fit), GAUSSIAN, FLUX), POINT)
    return Problem([fit], [Free.first(counts * which)]).solve(_FOR_NOISE).fits[0]


def find_bright_sources(start: Fit, threshold: float, adjust: Callable[[Fit], Fit]) -> Fit:
    """Only as far as matters to the noise. `adjust` measures that anew between the rounds.

    The start has been fitted already.
    """
    search = _Search(adjust(start), threshold, for_noise=True)
    # Sources that were found under cruder errors may be only noise under these.
    search.drop_failures(np.ones(len(start.sources), bool))
    if search.add_wide_sources():
        search.fit = adjust(search.fit)
    # The first round takes every peak, so that the result does not hang on a window's size.
    negligible = 0.0
    for _ in range(MOST_ROUNDS):
        new = search.candidates()
        before = _total_square(search.fit)
        # A peak takes its S/N squared from every pixel of a beam.
        at_stake = (search.fit.scene.snr(new) ** 2).sum() * start.scene.beam.area / 2
        if at_stake <= negligible * before:
            break
        negligible = _SETTLED_NOISE
        search.revise(new)
        done = _total_square(search.fit) > (1 - _SETTLED_NOISE) * before
        search.fit = adjust(search.fit)
        if done:
            break
    if search.wide_ones_wait:
        search.add_wide_sources()
    search.settle()
    return search.with_halos()


class _Search:
    """`fit` lacks the halos. The sources around the `unsettled` ones must be fitted again."""

    def __init__(self, start: Fit, threshold: float, for_noise: bool = False) -> None:
        self.fit = start
        self.unsettled = start.sources
        self.wide_ones_wait = False
        self._threshold = threshold
        self._for_noise = for_noise
        self._tolerance = _FOR_NOISE if for_noise else FOR_TESTS
        self._candidates = Candidates(threshold)
        self._rejected = Sources.none()
        self._remodelled = Sources.none()
        self._share = ADMISSION  # of the threshold, which is enough until the search ends
        self._halos: Floats | None = None

    def with_halos(self) -> Fit:
        return with_halos(self.fit, self._halos)

    def candidates(self) -> Sources:
        self.fit, self._halos = without_halos(self.with_halos())
        return self._candidates.in_residual(self.fit, self.unsettled)

    def add_wide_sources(self) -> bool:
        """Returns whether there were any."""
        negative = max(self._threshold, NEGATIVE_SNR)
        scales = WideScales(self.fit)
        wide = scales.candidates(self._threshold, negative)
        self.wide_ones_wait = scales.some_wait
        if not len(wide):
            return False
        fit = self.fit.plus(wide)
        # Their widths are only a guess, so they are fitted in full even for the noise's sake.
        self.fit = solved(fit, self._tolerance, _around(fit, wide))
        self.unsettled += wide
        return True

    def settle(self) -> Mask:
        """Returns the sources that it has fitted."""
        around = self._around(self.unsettled)
        if self._for_noise:
            self.fit = roughly_solved(self.fit, around)
        else:
            self.fit = solved(self.fit, self._tolerance, around)
        return around

    def revise(self, new: Sources) -> None:
        """Add these, choose the models anew around every change, and drop what then fails."""
        self.fit = self.fit.plus(new)
        self.unsettled += new
        if not len(changed := self.unsettled):
            return
        open_to_choice = self.settle()
        if self._for_noise:
            # Until the gaps' own noise is known, it would pass for wide sources along every edge.
            open_to_choice &= (
                ~self.fit.sources.is_gaussian
                & (self.fit.snr > _FAINT)
                & (self.fit.scene.room(self.fit.sources) > 1)
            )
        changes = within(self._remodelled, self.fit.sources, self.fit.scene.beam, 1.0)[1]
        open_to_choice &= np.bincount(changes, minlength=len(self.fit.sources)) < _MOST_CHANGES
        gone, added = better_models(
            self.fit,
            open_to_choice,
            self._threshold,
            max(self._tolerance, FOR_TESTS),
            self._rejected,
        )
        self._remodelled += self.fit.sources[gone]
        self.fit = self.fit.replacing(gone, added)
        self.unsettled = added
        self.settle()
        self.drop_failures(self._around(changed + added))
        self.unsettled += added

    def drop_failures(self, which: Mask) -> None:
        least = self._share * least_snr(self.fit.sources, self._threshold)
        gone = self.fit.sources[failed := _failures(self.fit, which, least)]
        self.fit = self.fit.replacing(failed)
        self._rejected += gone
        self.unsettled = self.fit.sources[self._around(gone)]

    def finished(self) -> Fit:
        self._share = 1
        self._tolerance = CONVERGED
        self.unsettled = self.fit.sources
        self.drop_failures(self.settle())
        # A source that has lost its companion may be a Gaussian after all.
        self.revise(Sources.none())
        for _ in range(MOST_ROUNDS):
            if len(self.unsettled):
                self.drop_failures(self.settle())
        if self._halos is None:
            return self.fit
        # A halo is left aside for the neighbours' sake. It is part of its own source's light.
        return solved(self.with_halos(), which=has_halo(self.fit))

    def _around(self, places: Sources) -> Mask:
        return _around(self.fit, places)


def _around(fit: Fit, places: Sources) -> Mask:
    return marked(len(fit.sources), within(places, fit.sources, fit.scene.beam, COUPLED)[1])


def _total_square(fit: Fit) -> float:
    return float(np.square(fit.residual_snr).sum(dtype=float))


def _failures(fit: Fit, which: Mask, least: Floats) -> Mask:
    """Of the sources `which`, those whose Δχ² is too small and that are the first to go."""
    sources, snr, beam = fit.sources, fit.snr, fit.scene.beam
    failed = np.zeros(len(sources), bool)
    if not which.any():
        return failed
    free = Free.all_of(sources, which | _around(fit, sources[which]))
    covariance = Problem([fit], [free]).covariance().of_each(free.numbers)[which]
    minimum = least[which] ** 2 * own_misfit(fit, which)
    own = sources[which]
    chi2 = own.amplitude**2 / amplitude_variance(covariance)
    failed[which] = chi2 < minimum * fit.scene.leak_factor(chi2, own, [own])
    merged = pairs(sources.x, sources.y, beam, CLOSEST_PAIR)[:2]
    return first_to_go(failed, snr, merged, source_pairs(sources, beam, COUPLED)[:2])


def first_to_go(
    failed: Mask,
    merit: Floats,
    merged: tuple[Integers, Integers],
    coupled: tuple[Integers, Integers],
) -> Mask:
    """The weaker of each `merged` pair, and those that `failed` with no weaker failure `coupled`.

    The others may yet pass, once they have taken over its flux.
    """
    rank, (this, other) = np.argsort(np.argsort(merit)), merged
    failed = failed | marked(len(rank), this[rank[this] < rank[other]])
    this, other = coupled
    return failed & ~marked(len(rank), this[failed[other] & (rank[other] < rank[this])])
