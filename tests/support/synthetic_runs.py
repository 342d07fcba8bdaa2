"""Run folders filled from a Gaussian model, in which every mean, reweighted or not, is known in closed form.

x and y are independent unit Gaussians with the integrated autocorrelation time τ. Then

    plaquette = 0.4 + 0.01 x     L = 0.5 + 0.1 x + 0.2 i y     density = n + 0.1 x + 0.3 i y     2φ = s y

so that sign = e^(−s²/2), and a reweighting in the phase gives ⟨y⟩ = i s. One by e^(c x) gives ⟨x⟩ = c.
"""

import numpy as np
import tomli_w
from scipy.signal import lfilter

from denseqcd.lattice.io.tables import write_table

THERMALIZE = 20
# The weight of μ + Δ is e^(MU_SLOPE Δ x), and that of λ = 0 is e^(SOURCE_SLOPE x).
MU_SLOPE, SOURCE_SLOPE = 5.0, 0.5


def autoregressive(rng, count, tau):
    """Unit Gaussians with the autocorrelation a^t, so that τ = (1 + a)/2(1 − a)."""
    a = (2 * tau - 1) / (2 * tau + 1)
    return lfilter([np.sqrt(1 - a * a)], [1, -a], rng.normal(size=count), zi=[a * rng.normal()])[0]


def field_columns(x, y):
    return {"plaquette": 0.4 + 0.01 * x, "polyakov_re": 0.5 + 0.1 * x, "polyakov_im": 0.2 * y}


def quark_columns(x, y, s=1.0, density=2.0):
    return {
        "log_abs_det": 900 + x,
        "det_phase": np.angle(np.exp(0.5j * s * y)),
        "isospin_density": density + 0.1 * x,
        "quark_density_im": 0.3 * y,
        "condensate": 20 - x,
    }


def write_run(folder, *, count=2000, tau=2.0, seed=0, every=1, s=1.0, density=2.0, shift=0.0, other_mu=(), **physics):
    """Write a run and return its x of production. `shift`, a number or one a trajectory, is added to x."""
    physics = {"lattice": "4x4x4x4", "beta": 5.0, "kappa": 0.15, "mu": 0.5, "pion_source": 0.0} | physics
    rng = np.random.default_rng([seed, round(1e6 * abs(physics["mu"]))])
    x, y = (autoregressive(rng, THERMALIZE + count, tau) for _ in range(2))
    x[:THERMALIZE] -= 30
    x[THERMALIZE:] += shift
    numbers = np.arange(1, len(x) + 1)
    folder.mkdir(parents=True)
    (folder / "run.toml").write_text(tomli_w.dumps({**physics, "seed": seed, "thermalize": THERMALIZE}))
    history = {"trajectory": numbers, "stage": np.where(numbers <= THERMALIZE, "thermalize", "production")}
    history |= {"accepted": numbers % 4 > 0, "dH": 0.125 + 0.5 * rng.normal(size=len(x))}
    write_table(folder / "history.csv", history | field_columns(x, y))

    def rows(mu):
        columns = {"trajectory": numbers, "method": "exact", "kappa": physics["kappa"], "mu": mu}
        columns |= {"pion_source": physics["pion_source"]} | field_columns(x, y) | quark_columns(x, y, s, density)
        columns["log_abs_det"] = columns["log_abs_det"] + (mu - physics["mu"]) * (1e4 + MU_SLOPE * x / 2)
        if physics["pion_source"]:
            columns |= {f"{name}_no_source": columns[name] for name in ("isospin_density", "quark_density_im")}
            columns |= {"isospin_density": columns["isospin_density"] - 1, "log_source_weight": SOURCE_SLOPE * x - 800}
        return {name: np.broadcast_to(v, len(x))[THERMALIZE + every - 1 :: every] for name, v in columns.items()}

    if every:
        write_table(folder / "measurements.csv", rows(physics["mu"]))
    if parts := [rows(mu) for mu in other_mu]:
        write_table(folder / "measurements_mu.csv", {n: np.concatenate([part[n] for part in parts]) for n in parts[0]})
    return x[THERMALIZE:]


def row_of(table, index=0):
    return {name: values[index] for name, values in table.items()}


def assert_agrees(row, name, truth, error=0.0, sigmas=3.5):
    """Within so many combined errors."""
    spread = np.hypot(row[f"{name}_err"], error)
    assert abs(row[name] - truth) <= sigmas * spread + 1e-10, f"{name} = {row[name]} ± {spread}, expected {truth}"
