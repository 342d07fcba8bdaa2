"""Chiral perturbation theory at leading order and T = 0 (Son and Stephanov, hep-ph/0005225), with x = m_π/2|μ| ≤ 1."""

import numpy as np

from ..arrays import Real


def chiral_curves(mu: Real, pion_mass: float) -> dict[str, Real]:
    """The condensate lacks its overall factor. The density, the pressure and the energy density lack a common one."""
    x = pion_mass / np.maximum(2 * np.abs(mu), pion_mass)
    density, pressure = mu * (1 - x**4), (mu * (1 - x**2)) ** 2 / 2
    return {
        "pion_condensate": np.sqrt(1 - x**4),
        "isospin_density": density,
        "pressure": pressure,
        "energy_density": mu * density - pressure,
        "sound_speed_squared": (1 - x**4) / (1 + 3 * x**4),
    }
