"""Certificates, controllers and uncertainty in the frequency domain.

The certificates and the synthesis need cvxpy, from the ``analysis`` extra.
"""

from sklpv.analysis._certificates import Certificate, l2_gain, quadratic_stability
from sklpv.analysis._responses import FrequencyBand, frequency_response_band, pole_samples
from sklpv.analysis._synthesis import synthesize_controller

__all__ = [
    "Certificate",
    "FrequencyBand",
    "frequency_response_band",
    "l2_gain",
    "pole_samples",
    "quadratic_stability",
    "synthesize_controller",
]
