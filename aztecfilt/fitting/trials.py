"""Trying other models for some of a fit's sources, each independently of the other trials."""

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
    """The trial sources at their best, and the χ² that each trial removes from the map.

    `trial` gives the trial to which each source belongs. `replaced` is [trial, n], and lists the
    fit's sources that each trial replaces, padded with -1. The χ² is relative to a model that lacks
    those. Every other source is held, and the coverage is that at the first replaced source.
    """
    owner, column = np.nonzero(replaced >= 0)
    free = Free.all_of(sources)
    own = _matches(trial, trial)
    once = own.first <= own.second
    weights = Weights.at(fit, fit.sources[replaced[trial, 0]])
    model = LocalModel(fit, sources, free.counts, Links(own.first[once], own.second[once]), weights)
    model.replace(fit.sources[replaced[owner, column]], _matches(trial, owner))
    Minimizer([model], [free], tolerance).run()
    return model.sources, sums_by(trial, model.gains(np.ones(len(trial), bool)), len(replaced))


def _matches(ours: Integers, theirs: Integers) -> Links:
    """Link each entry of `ours` to every entry of `theirs` that has the same value."""
    return Links(*(_one_hot(ours) @ _one_hot(theirs).T).nonzero())


def _one_hot(labels: Integers) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
