"""The joint posterior of listed fluxes on one window, by expectation propagation (Minka 2001).

A Gaussian, the *site*, stands in for each flux's prior, which makes the problem linear. Without
its own site, the solution gives each flux a Gaussian *cavity*. That times the true prior is the
flux's posterior, and the site is renewed to match its mean and variance.
"""

import logging
import math

import numpy as np
from scipy import sparse

from aztecfilt.fitting.blocks import Blocks
from aztecfilt.fitting.correlation import LONGEST_RANGE
from aztecfilt.fitting.covariance import RIDGE
from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.linear import LinearModel, solve_linear
from aztecfilt.fitting.parameters import Free
from aztecfilt.fitting.problem import Problem
from aztecfilt.fitting.sources import FLUX
from aztecfilt.model.images import Floats, Integers, Mask
from aztecfilt.survey.flux_prior import FluxPrior, Marginals

log = logging.getLogger(__name__)

_MOST_ROUNDS = 40  # of updating the sites
_SOLVER_STEPS = 4  # of the linear solver, in each round
_PRIOR_REFITS = 2  # of the prior to the cavities, in each round
_DAMPING = 0.7  # the share of the way to its new value that a site moves in a round
_ROUNDS_PER_INVERSE = 3  # The cavities' widths need an inverse, which is costly, and change slowly.
# A round's move is the rms change of the posterior means, over their errors.
_CONVERGED_MOVE = 0.02  # Under this, the rounds end.
_UNTRUSTED_MOVE = 0.2  # If the last round still moves this much, the user is warned.
# The least precision of a site, over the flux's own. The blocks' errors must stay under it.
_WEAKEST_SITE = 0.005
# The largest σ of the site of a flux near zero, in errors of an isolated flux.
_WIDEST_FAINT_SITE = 2.0


def cavities(fit: Fit, linear: Floats, classes: Integers, footprint: Mask | None) -> Floats:
    """The cavities of the listed sources, which are the fit's first, as [source, (flux, error)].

    `linear` holds the linear fit's fluxes and errors, which are the start. The prior is learnt
    along the way. Unlisted sources have no prior, and resolved ones keep their linear values.
    A zero level is fitted over `footprint`, if that is given.
    """
    result = linear.copy()
    points = np.flatnonzero(~fit.sources.is_gaussian[: len(linear)])
    if len(points):
        propagation = _Propagation(fit, points, classes[points], footprint)
        result[points] = np.transpose(propagation.run(*linear[points].T))
    return result


class _Propagation:
    """The sites, as a precision and a shift (precision × mean) for each flux, and their updates.

    Each flux is in units of the error that it would have alone, as in the normal equations. The
    last of the values is the zero level.
    """

    def __init__(
        self, fit: Fit, listed: Integers, classes: Integers, footprint: Mask | None
    ) -> None:
        scene = fit.scene
        sources = fit.sources
        self._listed = listed
        self._classes = classes
        fluxes = Free.first(np.full(len(sources), FLUX))
        equations = Problem([fit], [fluxes]).equations(LONGEST_RANGE)
        self._unit = 1 / equations.sharpness
        self._blocks = Blocks(equations.matrix, scene.beam.in_beams(sources.x, sources.y))
        sheet = np.zeros_like(scene.searched) if footprint is None else scene.searched & footprint
        model = LinearModel(scene, sources, [sheet])
        self._model = model
        # The curvature of χ² along the zero level gives that its unit.
        of_sheet = model.overlaps(model.response(np.append(np.zeros(len(sources)), 1)))[-1]
        self._units = np.append(self._unit, 1 / math.sqrt(of_sheet) if of_sheet > 0 else 0)
        self._data = model.overlaps(scene.numerator) * self._units
        self._values = np.append(sources.amplitude / self._unit, 0)
        # A source with no prior is held weakly to the linear fit.
        self._precision = np.full(len(sources), _WEAKEST_SITE)
        self._shift = self._precision * self._values[:-1]

    def _match(self, marginals: Marginals, flux: Floats, error: Floats, share: float) -> None:
        """Move the sites by this `share` of the way to where they give the marginals' moments."""
        listed = self._listed
        unit = self._unit[self._listed]
        mean, variance = marginals.moments()
        cavity_precision = (unit / error) ** 2
        # A wider site would let this flux go negative, for a neighbour to rise without limit.
        weakest = np.maximum(1 / (_WIDEST_FAINT_SITE**2 + (mean / unit / 2) ** 2), _WEAKEST_SITE)
        precision = np.maximum(unit**2 / variance - cavity_precision, weakest)
        shift = (mean * (precision + cavity_precision) - flux * cavity_precision) / unit
        self._precision[listed] += share * (precision - self._precision[listed])
        self._shift[listed] += share * (shift - self._shift[listed])

    def _solve(self, inverse: sparse.csr_array) -> None:
        """Take a few steps towards the mean under the present sites, through the true filter."""
        diagonal = np.append(self._precision, RIDGE)

        def normal(values: Floats) -> Floats:
            numerator = self._model.response(values * self._units)
            return self._model.overlaps(numerator) * self._units + diagonal * values

        def precondition(gradient: Floats) -> Floats:
            return np.append(inverse @ gradient[:-1], gradient[-1])

        # The unknown is the step, so that a bright source does not set the tolerance.
        gradient = self._data + np.append(self._shift, 0) - normal(self._values)
        step = solve_linear(normal, gradient, precondition, _CONVERGED_MOVE, _SOLVER_STEPS)[0]
        self._values += step

    def run(self, flux: Floats, error: Floats) -> tuple[Floats, Floats]:
        """The cavities' fluxes and errors, from a first guess at them."""
        listed = self._listed
        unit = self._unit[self._listed]
        prior = FluxPrior.first_guess(float(np.median(unit)), self._classes)
        marginals = Marginals(flux, error, self._classes, prior)
        self._match(marginals, flux, error, 1)
        mean = marginals.moments()[0]
        self._values[listed] = mean / unit
        for count in range(_MOST_ROUNDS):
            if count % _ROUNDS_PER_INVERSE == 0:
                inverse = self._blocks.inverse(self._precision)
                cavity_precision = (1 / inverse.diagonal() - self._precision)[listed].clip(RIDGE, 1)
            self._solve(inverse)
            values = self._values[:-1]
            # Taking out a flux's own site undoes the pull of that site on it.
            pull = (self._precision * values - self._shift)[listed]
            flux = unit * (values[listed] + pull / cavity_precision)
            error = unit / np.sqrt(cavity_precision)
            marginals = Marginals(flux, error, self._classes, marginals.prior)
            for _ in range(_PRIOR_REFITS):
                marginals.refit()
            before = mean
            mean, variance = marginals.moments()
            move = math.sqrt(np.mean((mean - before) ** 2 / variance))
            log.debug("posterior: round %d moved the fluxes by %.3f of their errors", count, move)
            if move < _CONVERGED_MOVE:
                break
            self._match(marginals, flux, error, _DAMPING)
        if not move < _UNTRUSTED_MOVE:
            log.warning(
                "the posterior still moved by %.2g of its errors after %d rounds, so do not trust "
                "flux_post; thin the list, or use a stack",
                move,
                _MOST_ROUNDS,
            )
        return flux, error
