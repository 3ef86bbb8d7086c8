"""Upper limits on what cannot be negative."""

import math

from scipy.special import log_ndtr, ndtri_exp

from aztecfilt.model.images import Floats

FLUX_CONFIDENCE = 0.997
DETECTED_SNR = 3.0  # Under this, a flux is shown as its limit.
LIMIT_IS = f"{FLUX_CONFIDENCE:.1%} upper limit on the flux"


def upper_limit(estimate: Floats, error: Floats, confidence: float = FLUX_CONFIDENCE) -> Floats:
    """The Bayesian upper limit, for a Gaussian measurement and a prior that is flat above zero."""
    return estimate - error * ndtri_exp(math.log(1 - confidence) + log_ndtr(estimate / error))
