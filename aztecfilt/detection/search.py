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
# Models are compared with their neighbours held, so two could alternate for ever. A source's model
# is therefore changed at most this many times.
_MOST_CHANGES = 3
# A fit's tolerance, in errors, before it is tested. No step could then gain 0.1 in χ².
FOR_TESTS = 0.3
# The tolerance, in errors, of a fit that only serves to measure the noise. One that is one error
# off leaves as much in the residual as an exact fit would have taken from the noise.
_FOR_NOISE = 1.0
# The noise has settled once a round could change the residual's mean square by under this share.
_SETTLED_NOISE = 0.02
# Under this S/N, an error in a source's shape does not affect the measured noise.
_FAINT = 8.0


def find_sources(start: Fit, threshold: float) -> Fit:
    """Add sources to `start` until no peak of the residual passes the test at this S/N.

    Sources of both signs are fitted, since the ring of a negative one would pass for positive ones.
    """
    search = _Search(start, threshold)
    search.revise(Sources.none())
    search.add_wide_sources()
    for _ in range(MOST_ROUNDS):
        new = search.candidates()
        if not len(new) and not len(search.unsettled):
            break
        search.revise(new)
    search.add_wide_sources()
    return search.finished()


def roughly_solved(fit: Fit, which: Mask | bool = True) -> Fit:
    """The fit, solved only as closely as a measurement of the noise needs.

    All but the brightest Gaussians keep their positions and shapes.
    """
    counts = np.where(fit.sources.is_gaussian, np.where(has_halo(fit), GAUSSIAN, FLUX), POINT)
    free = Free.first(np.where(which, counts, 0))
    return Problem([fit], [free]).solve(_FOR_NOISE).fits[0]


def find_bright_sources(start: Fit, threshold: float, adjust: Callable[[Fit], Fit]) -> Fit:
    """Add sources to `start`, which has been fitted, only as far as they matter to the noise.

    `adjust` measures the noise again between the rounds.
    """
    search = _Search(adjust(start), threshold, for_noise=True)
    # Sources that were found under cruder errors may be only noise under these.
    search.drop_failures(np.ones(len(start.sources), bool))
    if search.add_wide_sources():
        search.fit = adjust(search.fit)
    # The first round takes every peak, so that the result does not depend on a window's size.
    negligible = 0.0
    for _ in range(MOST_ROUNDS):
        new = search.candidates()
        before = _total_square(search.fit)
        # Fitting a peak takes its squared S/N from every pixel of about half a beam's area.
        possible_gain = (search.fit.scene.snr(new) ** 2).sum() * start.scene.beam.area / 2
        if possible_gain <= negligible * before:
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
    """The state of a search.

    The halos are subtracted from `fit`'s residual. The sources around the `unsettled` ones must be
    fitted again. `wide_ones_wait` says that a wide candidate was put off until a later round.
    """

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
        self._share = ADMISSION  # Until the search ends, this share of the threshold is enough.
        self._halos: Floats | None = None

    def with_halos(self) -> Fit:
        return with_halos(self.fit, self._halos)

    def candidates(self) -> Sources:
        self.fit, self._halos = without_halos(self.with_halos())
        return self._candidates.in_residual(self.fit, self.unsettled)

    def add_wide_sources(self) -> bool:
        """Add and fit the wide sources that show no peak. Returns whether there were any."""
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
        """Fit the sources around the unsettled ones, and return which those are."""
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
        failed = _failures(self.fit, which, least)
        gone = self.fit.sources[failed]
        self.fit = self.fit.replacing(failed)
        self._rejected += gone
        self.unsettled = self.fit.sources[self._around(gone)]

    def finished(self) -> Fit:
        """The converged fit, in which the sources are held to the whole threshold."""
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
        # A halo was subtracted so as to hide no neighbour, but is part of its own source's light.
        return solved(self.with_halos(), which=has_halo(self.fit))

    def _around(self, places: Sources) -> Mask:
        return _around(self.fit, places)


def _around(fit: Fit, places: Sources) -> Mask:
    return marked(len(fit.sources), within(places, fit.sources, fit.scene.beam, COUPLED)[1])


def _total_square(fit: Fit) -> float:
    return float(np.square(fit.residual_snr).sum(dtype=float))


def _failures(fit: Fit, which: Mask, least: Floats) -> Mask:
    """Which of the sources `which` to drop now, since their Δχ² is under `least` squared."""
    sources = fit.sources
    snr = fit.snr
    beam = fit.scene.beam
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
    """The sources to drop in this round.

    They are the weaker of each `merged` pair, and each source that has `failed` and is not
    `coupled` to a weaker failure. One that is may yet pass, once it has taken over that one's flux.
    """
    rank = np.argsort(np.argsort(merit))
    this, other = merged
    failed = failed | marked(len(rank), this[rank[this] < rank[other]])
    this, other = coupled
    return failed & ~marked(len(rank), this[failed[other] & (rank[other] < rank[this])])
