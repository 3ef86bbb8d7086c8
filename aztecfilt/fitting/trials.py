"""Other models for some of a fit's sources, each fitted as if it alone took their place."""

import numpy as np
from scipy import sparse

from aztecfilt.fitting.fit import Fit
from aztecfilt.fitting.levenberg_marquardt import Minimizer
from aztecfilt.fitting.local_model import Links, LocalModel, Weights
from aztecfilt.fitting.neighbours import sums_by
from aztecfilt.fitting.parameters import Free
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.images import Floats, Integers


def fit_trials(
    fit: Fit, sources: Sources, trial: Integers, replaced: Integers, tolerance: float
) -> tuple[Sources, Floats]:
    """The sources at their best, and the χ² that each trial's remove from a map without them.

    `trial` numbers each source's. `replaced` is [trial, n]: the fit's sources that it stands for,
    filled up with -1. Every other source is held, and the coverage is taken to be the first one's.
    """
    owner, column = np.nonzero(replaced >= 0)
    free, own = Free.all_of(sources), _matches(trial, trial)
    once = own.first <= own.second
    weights = Weights.at(fit, fit.sources[replaced[trial, 0]])
    model = LocalModel(fit, sources, free.counts, Links(own.first[once], own.second[once]), weights)
    model.replace(fit.sources[replaced[owner, column]], _matches(trial, owner))
    Minimizer([model], [free], tolerance).run()
    return model.sources, sums_by(trial, model.gains(np.ones(len(trial), bool)), len(replaced))


def _matches(ours: Integers, theirs: Integers) -> Links:
    one, other = (
        sparse.csr_array((np.ones(len(each)), (np.arange(len(each)), each)))
        for each in (ours, theirs)
    )
    return Links(*(one @ other.T).nonzero())
