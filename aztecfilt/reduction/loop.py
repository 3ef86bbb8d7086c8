"""The one loop that tells a map's noise from its bright sources.

Each is needed to measure the other, so they are found in turn. The sources of the last round are
passed on to the later stages, and are the start of the catalog.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from aztecfilt.filtering.filter import Filter
from aztecfilt.model.images import Realizations
from aztecfilt.model.records import Observation, Psf
from aztecfilt.model.settings import Settings
from aztecfilt.noise.comparison import hangs_on_one_source, has_settled, passes_more_level
from aztecfilt.noise.evidence import Evidence, NoiseMaps
from aztecfilt.noise.instrument import instrument_alone
from aztecfilt.noise.kinds import CANDIDATES
from aztecfilt.noise.model import NoiseModel
from aztecfilt.noise.term import Candidate
from aztecfilt.reduction.admission import Admission
from aztecfilt.reduction.bright_fit import CLEANING_SNR, BrightFit
from aztecfilt.reduction.solution import Solution, find_sources, in_own_scale
from aztecfilt.runtime.workspace import Workspace

log = logging.getLogger(__name__)

# An ordinary map settles in one or two. One that has cirrus and stripes may need all.
_MOST_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Separation:
    """`noise` was fitted to the residual of the `solution`, which has the sources and their χ²."""

    noise: NoiseModel
    solution: Solution

    @cached_property
    def fit(self) -> BrightFit:
        """The sources of the sample under the final noise. It gives their covariance."""
        fit = self.solution.under(self.noise)
        fit.search()
        return fit


def separate(
    observation: Observation,
    psf: Psf,
    realizations: Realizations | None,
    settings: Settings,
    workspace: Workspace,
    candidates: Sequence[type[Candidate]] = CANDIDATES,
) -> Separation:
    """The model has the instrument's term, and those of the `candidates` that pass the test."""
    # A confusion that the user gives takes the place of a measured sky.
    seeks_sky = settings.sky == "auto" and not (realizations and settings.confusion)
    kinds = [kind for kind in candidates if kind.is_instrumental or seeks_sky]
    if settings.confusion and not realizations:
        log.info("a PSD from the map holds its confusion already, so --confusion adds nothing")
    maps = NoiseMaps(observation, psf, settings, workspace, in_own_scale(observation))
    of_realizations = replace(maps, realizations=realizations) if realizations else None

    evidence = Evidence.of(maps, of_realizations, kinds)
    with_sources = evidence.high_pass
    noise = _first_guess(evidence, kinds)
    admission = Admission(kinds)
    solution = find_sources(BrightFit(observation, Filter(noise, psf), None), workspace)
    is_small = hangs_on_one_source(noise, psf, CLEANING_SNR)
    count_before = 0
    for round_number in range(1, _MOST_ROUNDS + 1):
        maps = replace(maps, residual=solution.residual, disturbed=solution.disturbed)
        previous = noise
        # A residual that is free of sources in one part alone would show the rest as a cloud.
        high_pass = None if solution.is_of_whole_map else with_sources
        evidence = Evidence.of(maps, of_realizations, admission.kinds, high_pass)
        noise = admission.fit_noise(evidence, solution)
        count = len(solution.sources.x)
        log.debug(
            "round %d: %d bright sources leave a reduced χ² of %.2f",
            round_number,
            count,
            solution.chi2,
        )
        # After the first guess, more can show only if the new sources have lowered the noise.
        has_fallen = round_number == 1 or solution.chi2 < 1
        may_find_more = is_small and count > count_before and has_fallen
        if round_number == _MOST_ROUNDS or (
            not may_find_more and has_settled(noise, previous, psf)
        ):
            break
        count_before = count
        solution = find_sources(solution.under(noise), workspace)
    if passes_more_level(noise, previous):
        solution = solution.with_level_under(noise)
    for term in noise.terms:
        term.report(noise, observation.name)
    noise = replace(noise, sky_sought=noise.sky_sought or admission.sky_sought)
    return Separation(noise.normalised(), solution)


def _first_guess(evidence: Evidence, kinds: list[type[Candidate]]) -> NoiseModel:
    """From a map that still has its sources. Its terms have yet to pass the test."""
    maps = evidence.of_instrument
    noise = instrument_alone(maps if maps.realizations else maps.clipped(), evidence.exposure)
    for kind in kinds:
        if kind.precedes_sources:
            noise = kind.fit(evidence, noise)
    return noise
