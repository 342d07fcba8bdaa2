"""Tables of correlators with known masses, excited states and autocorrelated noise."""

import numpy as np
from scipy.signal import lfilter

TRUE = {"pion_mass": 0.4, "rho_mass": 0.6, "nucleon_mass": 0.95, "pcac_mass": 0.05}


def _noise(rng, fields, nt, memory):
    """Of unit variance, and correlated between times and, by `memory`, between neighbouring fields."""
    white = rng.normal(size=(fields + 50, nt + 50))
    for axis, rho in enumerate((memory, 0.85)):
        white = lfilter([np.sqrt(1 - rho**2)], [1, -rho], white, axis=axis)
    return white[50:, 50:]


def made_up_table(seed=0, fields=100, nt=32, excited=1.0, gap=0.6, noise=0.1, memory=0.0, partner=1.3, sign=-1):
    """Beside the ground state, each hadron has states at one and at three times the `gap`."""
    rng, t = np.random.default_rng(seed), np.arange(nt)
    far = np.minimum(t, nt - t)

    def tower(mass, t):
        return np.exp(-mass * t) * (1 + excited * np.exp(-gap * t) + 2 * excited * np.exp(-3 * gap * t))

    def noisy(mean, growth):
        return mean * (1 + noise * np.exp(growth * far) * _noise(rng, fields, nt, memory))

    pion, rho, nucleon, pcac = TRUE.values()
    axial = 2 * pcac / np.sinh(pion) * (np.exp(-pion * t) - np.exp(-pion * (nt - t)))
    columns = {
        "pion_correlator": noisy(tower(pion, t) + tower(pion, nt - t), 0),
        "rho_correlator": noisy(tower(rho, t) + tower(rho, nt - t), 0.15),
        "axial_correlator": noisy(axial, 0),
        "nucleon_correlator": noisy(tower(nucleon, t) - sign * 0.5 * tower(partner, nt - t), 0.25),
        "partner_correlator": noisy(0.5 * tower(partner, t) - sign * tower(nucleon, nt - t), 0.25),
    }
    labels = {"trajectory": np.repeat(np.arange(fields), nt), "t": np.tile(t, fields)}
    labels["boundary"] = np.full(fields * nt, "pppa" if sign < 0 else "pppp")
    return labels | {name: values.ravel() for name, values in columns.items()}
