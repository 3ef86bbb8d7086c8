"""The rows of a list that are one galaxy, as when two catalogs of it were joined.

Distinct galaxies also lie closer than the beam can tell, and a stack needs them all. So close pairs
count once only at separations where there are far more of them than the wider pairs predict.
"""

import numpy as np

from aztecfilt.fitting.neighbours import marked, pairs
from aztecfilt.fitting.sources import Sources
from aztecfilt.model.geometry import BeamShape
from aztecfilt.model.images import Integers, Mask

# In FWHM: the edges of the rings in which pairs are counted. The last ring gives the density of
# chance pairs.
_EDGES = np.array([0, 0.0125, 0.025, 0.05, 0.1, 0.2, 0.6])
# A ring holds repeats if its density is this many times that. Clustering alone gives less.
_LEAST_EXCESS = 5


def repeated_rows(listed: Sources, groups: Integers, beam: BeamShape) -> Mask:
    """The rows that repeat an earlier row of their own group."""
    rows = np.flatnonzero(np.isfinite(listed.x + listed.y))
    first, second, apart = pairs(listed.x[rows], listed.y[rows], beam, _EDGES[-1])
    later = rows[first]
    earlier = rows[second]
    is_wanted = (later > earlier) & (groups[later] == groups[earlier])
    density = np.histogram(apart[is_wanted], _EDGES)[0] / np.diff(_EDGES**2)
    radius = _EDGES[1:][density > _LEAST_EXCESS * density[-1]].max(initial=0)
    return marked(len(listed), later[is_wanted & (apart < radius)])
