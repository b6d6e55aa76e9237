"""Operating points, certificates, a regulator, and uncertainty in the frequency domain.

The certificates and the scheduled synthesis need cvxpy, from the ``analysis`` extra.
"""

from sklpv.analysis._certificates import (
    Certificate,
    incremental_stability,
    l2_gain,
    quadratic_stability,
)
from sklpv.analysis._operating_point import OperatingPoint, operating_point
from sklpv.analysis._responses import FrequencyBand, frequency_response_band, pole_samples
from sklpv.analysis._synthesis import synthesize_controller

__all__ = [
    "Certificate",
    "FrequencyBand",
    "OperatingPoint",
    "frequency_response_band",
    "incremental_stability",
    "l2_gain",
    "operating_point",
    "pole_samples",
    "quadratic_stability",
    "synthesize_controller",
]
