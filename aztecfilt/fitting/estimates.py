"""The fit, for sources whose maps are no longer at hand.

Near its minimum, a map's χ² is all in its sources' fitted values and their errors. So those can
stand for the map, where there are too many maps to hold, or where they span many tiles.
"""

import numpy as np

from aztecfilt.fitting.covariance import RIDGE, Covariance
from aztecfilt.fitting.normal_equations import Linearized, NormalEquations
from aztecfilt.fitting.parameters import Free, in_use
from aztecfilt.model.images import Floats


def fit_estimates(values: Floats, errors: Floats, free: Free) -> tuple[Floats, Covariance]:
    """The parameters that best fit `values`, which are [source, value], and their covariance."""
    own = np.arange(len(values))
    weights = errors**-2
    blocks = weights[:, :, None] * np.eye(values.shape[1])
    equations = NormalEquations(
        [Linearized(weights * values, own, own, blocks)], [free], in_use([free])
    )
    return equations.as_step(equations.inverse(RIDGE**2)(equations.gradient)), Covariance(equations)
