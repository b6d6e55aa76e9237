"""Model predictive control with a fitted estimator.

It needs CasADi, from the ``mpc`` extra.
"""

from sklpv.mpc._controller import MPC

__all__ = ["MPC"]
