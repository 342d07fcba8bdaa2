"""Chains with the tuned defaults, against other codes and against exact results."""

import numpy as np
import pyerrors
import pytest

from denseqcd.solvers import Chain, Parameters

# 4^4 at β = 5, κ = 0.15, by μ and code: (value, error).
PLAQUETTE = {
    0: {"Grid": (0.4149, 0.0006), "openQCD": (0.4163, 0.0007), "an independent HMC": (0.4150, 0.0008)},
    0.6: {"Bridge++": (0.4212, 0.0013), "an independent HMC": (0.4215, 0.0012)},
    1.3: {"Bridge++": (0.4860, 0.0015), "an independent HMC": (0.4848, 0.0009)},
}
POLYAKOV = {
    0: {"Grid": (0.060, 0.003), "an independent HMC": (0.058, 0.004)},
    0.6: {"Bridge++": (0.408, 0.012), "an independent HMC": (0.393, 0.008)},
    1.3: {"Bridge++": (1.561, 0.003), "an independent HMC": (1.561, 0.002)},
}


def production(**values):
    chain = Chain(Parameters(**values))
    history = chain.run()
    kept = {name: column[history["stage"] == "production"] for name, column in history.items()}
    print(f"\n{values}: {chain.status.algorithm}, {kept['accepted'].mean():.0%} accepted")
    return kept


def assert_mean(name, series, references, largest_error):
    mean = pyerrors.Obs([series], ["chain"])
    mean.gamma_method()
    print(name, mean)
    assert mean.dvalue < largest_error
    for value, error in references:
        assert abs(mean.value - value) < 3 * np.hypot(mean.dvalue, error)


@pytest.mark.slow
@pytest.mark.parametrize("mu", PLAQUETTE)
def test_isospin_chains_on_4444(mu):
    chain = production(mu=mu, tau=1.41, thermalize=100, trajectories=2000, seed=1)
    assert_mean("plaquette", chain["plaquette"], PLAQUETTE[mu].values(), 0.002)
    assert_mean("Re L", chain["polyakov_re"], POLYAKOV[mu].values(), 0.012)
    assert_mean("exp(-dH)", np.exp(-chain["dH"]), [(1, 0)], 0.05)


@pytest.mark.slow
def test_the_clover_ensemble_of_tmlqcd():
    """The plaquette is the one stated in its sample-hmc-cloverdet.input."""
    chain = production(beta=5.6, kappa=0.138, csw=1.76, tau=1.41, thermalize=100, trajectories=4000, seed=1)
    assert_mean("plaquette", chain["plaquette"], [(0.5905, 0.0003)], 0.0005)
    assert_mean("exp(-dH)", np.exp(-chain["dH"]), [(1, 0)], 0.05)


@pytest.mark.slow
def test_clover_quarks_give_one_ensemble_with_and_without_the_even_odd_split():
    """A tiny source on all sites takes the whole matrix."""
    theory = {"lattice": "2x2x2x4", "kappa": 0.11, "mu": 0.4, "csw": 2.2, "stout_steps": 1, "stout_rho": 0.05}
    split, whole = (production(**theory, pion_source=source, trajectories=2500) for source in (0, 1e-6))
    assert_mean("difference", split["plaquette"] - whole["plaquette"], [(0, 0)], 0.003)


# The phase-quenched Polyakov loop of static quarks at β = 0, from quadrature. It is the same on any volume.
@pytest.mark.parametrize(
    ("lattice", "kappa", "mu", "exact", "trajectories"),
    [
        ("2x2x2x4", 0.15, 1.6, 0.5089598085161, 250),
        pytest.param("4x4x4x4", 0.15, 0.5, 0.1327176869743, 1000, marks=pytest.mark.slow),
        pytest.param("4x4x4x4", 0.15, 1.0, 1.020757995178, 1000, marks=pytest.mark.slow),
        pytest.param("4x4x4x4", 0.15, 1.2, 1.293474890427, 1000, marks=pytest.mark.slow),
        pytest.param("3x3x3x5", 0.175, 0.8, 0.719700335712, 1000, marks=pytest.mark.slow),
    ],
)
def test_static_quarks_at_strong_coupling(lattice, kappa, mu, exact, trajectories):
    chain = production(lattice=lattice, beta=0, kappa=kappa, kappa_spatial=0, mu=mu, trajectories=trajectories)
    assert_mean("Re L", chain["polyakov_re"], [(exact, 0)], 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("mu", [0, 1.1])
def test_the_odd_lattice_of_the_paper(mu):
    chain = production(lattice="5x5x5x5", beta=5.3, kappa=0.175, mu=mu, thermalize=50, trajectories=50, seed=1)
    print("plaquette", chain["plaquette"].mean(), "Re L", chain["polyakov_re"].mean())
    assert chain["accepted"].mean() > 0.7
    assert_mean("exp(-dH)", np.exp(-chain["dH"]), [(1, 0)], 0.1)
