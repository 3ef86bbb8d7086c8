"""The one test that a term must pass to join a noise model.

It must predict pixels that it was not fitted to better than the model without it does, and the
bright sources must fit no worse under it. A term that would hardly change any error is not tried.
"""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from aztecfilt.filtering.filter import Filter
from aztecfilt.model.images import Box, Floats, Mask
from aztecfilt.model.settings import TRUSTED_COVERAGE
from aztecfilt.noise.comparison import is_notable
from aztecfilt.noise.evidence import Evidence
from aztecfilt.noise.instrument import instrument_alone
from aztecfilt.noise.local_variance import CoverageBins
from aztecfilt.noise.model import NoiseModel
from aztecfilt.noise.term import Candidate
from aztecfilt.numerics.robust import capped_log_likelihood
from aztecfilt.reduction.solution import Solution
from aztecfilt.runtime.planes import PatchedPlane, bounds, finite, read

log = logging.getLogger(__name__)

# In log-likelihood. One fold that gains this much settles the matter, and spares the other.
_DECISIVE_GAIN = 12.0


class Admission:
    """Builds each round's model from the `kinds` of term that are still in the running.

    A kind is judged once, and the verdict holds for the later rounds. One that a residual does
    not show is dropped too, since taking more sources out will not bring it back.
    """

    def __init__(self, kinds: Sequence[type[Candidate]]) -> None:
        self.kinds = list(kinds)
        self._admitted: set[type[Candidate]] = set()
        # Whether a sky would have shown, where none did.
        self.sky_sought = False

    def fit_noise(self, evidence: Evidence, solution: Solution) -> NoiseModel:
        noise = self._with_all_that_predict(evidence)
        # The sources have passed the terms under which they were found. The newest goes first.
        newcomers = [kind for kind in self.kinds if not solution.noise.has(kind)]
        while newcomers and not solution.fits_no_worse_under(noise):
            refused = newcomers.pop()
            log.debug("%s: the bright sources fit worse under it", refused.__name__)
            self.kinds.remove(refused)
            noise = self._with_all_that_predict(evidence)
        return noise

    def _with_all_that_predict(self, evidence: Evidence) -> NoiseModel:
        noise = instrument_alone(evidence.of_instrument, evidence.exposure)
        for kind in list(self.kinds):
            if proposal := self._proposal(kind, noise, evidence):
                noise = proposal
                self._admitted.add(kind)
            else:
                self.kinds.remove(kind)
        return noise

    def _proposal(
        self, kind: type[Candidate], noise: NoiseModel, evidence: Evidence
    ) -> NoiseModel | None:
        """The model with a term of this kind, if that matters and predicts the held-out pixels."""
        proposal = kind.fit(evidence, noise)
        if not (proposal.has(kind) and is_notable(proposal, noise, evidence.whole.psf)):
            self.sky_sought |= proposal.sky_sought
            return None
        if kind in self._admitted:
            return proposal
        gain = held_out_gain(noise, kind, evidence)
        log.debug("%s: it gains %.1f in log-likelihood on held-out pixels", kind.__name__, gain)
        return proposal if gain > 0 else None


def held_out_gain(noise: NoiseModel, kind: type[Candidate], evidence: Evidence) -> float:
    """The log-likelihood that a term gains, on pixels that it was not fitted to."""
    maps = evidence.whole if kind.fold_beams else evidence.quiet
    area = (evidence.loud if kind.fold_beams else evidence.quiet).observation.sample
    usable = read(maps.observation.fraction, area) >= TRUSTED_COVERAGE
    if maps.disturbed is not None:
        usable &= read(maps.disturbed, area) == 0
    before = _log_likelihoods(noise, evidence, area, usable)
    nowhere = np.broadcast_to(np.float32(0), maps.residual.shape)
    gains = []
    for folds in _splits(usable, kind.fold_beams and maps.psf.shape.pixels(kind.fold_beams)):
        for fold in folds:
            trained = kind.fit(evidence.without(PatchedPlane(nowhere, area, fold)), noise)
            if trained.has(kind):
                after = _log_likelihoods(trained, evidence, area, usable)
                gains.append(float((after - before)[fold & usable].sum(dtype=float)))
            if sum(gains) > _DECISIVE_GAIN:
                break
        # Halves that each hold one depth alone cannot show a sky, but those cut across may.
        if gains:
            break
    return sum(gains, 0.0)


def _splits(usable: Mask, side: int) -> Iterator[tuple[Mask, Mask]]:
    """The two colours of a chequerboard of this side. With no side, two equal halves, each way."""
    if side:
        rows, columns = np.ogrid[: usable.shape[0], : usable.shape[1]]
        first = (rows // side + columns // side) % 2 == 0
        yield first, ~first
        return
    longer = int(np.argmax(bounds(usable).shape))
    for axis in (longer, 1 - longer):
        area = np.cumsum(usable.sum(axis=1 - axis))
        first = np.broadcast_to(np.expand_dims(area <= area[-1] / 2, 1 - axis), usable.shape)
        yield first, ~first


def _log_likelihoods(noise: NoiseModel, evidence: Evidence, area: Box, usable: Mask) -> Floats:
    """Each pixel's part in how well a model predicts the residual.

    The flux that is fitted at a pixel is what the pixels around it fail to predict of a beam
    there. It should be 0, within its error. So a model gains by small errors that are true.
    """
    maps = evidence.whole
    window = Filter(noise, maps.psf).on(area)
    seen = window.root > 0
    denominator = np.where(usable, np.maximum(window.rough_denominator, 1e-12), 1)
    variance = (
        1 / denominator
        if noise.follows_weights
        else window.variance_ratio(is_rough=True) / denominator
    )

    def squared_flux(image: Floats) -> Floats:
        return (window.numerator(finite(image, ~seen, window.root.dtype)) / denominator) ** 2

    square = squared_flux(read(maps.residual, area))
    # The errors get their scale as they will in the calibration, so that weights which are off in
    # some band of coverage count neither for a term nor against it.
    reference = square
    if evidence.realizations and noise.follows_weights:
        reference = squared_flux(evidence.realizations.first_map(area))
    bins = CoverageBins(read(maps.observation.fraction, area), usable)
    # In the logarithm, since a bright sky can make the edge's bin a thousand times the next one.
    variance *= np.exp(bins.at_pixels(np.log(bins.variances(reference / variance) + 1e-20)))
    # The filtered map is correlated over twice the beam's area.
    return capped_log_likelihood(square, variance) / (2 * maps.psf.shape.area)
