"""Masses from ratios of correlators, for single fields and for their averages alike."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

# The columns of `hadrons` that are linear in the sources. `partner` is the nucleon with the opposite parity.
CORRELATORS = tuple(f"{name}_correlator" for name in ("pion", "rho", "axial", "nucleon", "partner"))


def effective_cosh(earlier: Any, now: Any, later: Any, mu: float) -> Any:
    """cosh m(t) = [c(t − 1) + c(t + 1)] / 2c(t) for c(t) = e^(2μt) C(t), from C at these three times.

    For a single state of mass m it is cosh m at every μ and every t but 0, where the source is.
    """
    return (math.exp(-2 * mu) * earlier + math.exp(2 * mu) * later) / (2 * now)


def axial_divergence(axial: NDArray[np.float64], mu: float) -> NDArray[np.float64]:
    """−∂A/2 with the symmetric derivative along the last axis, for A(t) = Σ Tr γ4 S S†.

    The current carries isospin, so it is e^(2μt) A(t) that obeys the Ward identity.
    """
    return (math.exp(-2 * mu) * np.roll(axial, 1, axis=-1) - math.exp(2 * mu) * np.roll(axial, -1, axis=-1)) / 4


def pcac_ratio(axial: NDArray[np.float64], pion: NDArray[np.float64], mu: float) -> NDArray[np.float64]:
    """The bare PCAC mass at each time, without the term in c_A."""
    return axial_divergence(axial, mu) / pion
