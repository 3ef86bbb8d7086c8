"""How much χ² a part of a model must remove, and what a map can tell apart.

A part is kept if it lowers χ² by more than its minimum times the variance of the residual there.
That is 1 for noise, plus what brighter sources leave, which `fitting.misfit` judges.
"""

from scipy.special import chdtri

from aztecfilt.fitting.misfit import FALSE_ALARM

# The Δχ² that the three values of an extent must bring, which noise exceeds with FALSE_ALARM.
EXTENT_CHI2 = float(chdtri(3, FALSE_ALARM))
# In FWHM. Closer than this, two points differ from a Gaussian by less than the beam's error.
CLOSEST_PAIR = 0.6
# A position's error is this times FWHM/(S/N), for a Gaussian beam (Condon 1997).
POSITION_ERROR = 0.6
