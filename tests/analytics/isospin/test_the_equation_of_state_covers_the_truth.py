"""Against chiral perturbation theory, which has a sharp onset, and static quarks, which saturate."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from denseqcd.analytics.ensembles.analysis_plots import heavy_dense_curves
from denseqcd.analytics.isospin.chiral import chiral_curves
from denseqcd.analytics.isospin.curves import Curve
from denseqcd.analytics.isospin.equation_of_state import equation_of_state
from denseqcd.analytics.isospin.onset import onset
from denseqcd.analytics.statistics.gamma_method import MISSING
from support import made_up_isospin as made_up
from support.made_up_isospin import assert_covers

FINE = np.linspace(0, 2.5, 2501)


def curve(mu, values, error, rng=None):
    noise = error * rng.normal(size=len(mu)) if rng else 0
    return Curve(np.array(mu), np.array(values) + noise, np.full(len(mu), error), (frozenset(),) * len(mu))


def exact(density):
    """As functions of μ, from the density on the FINE grid."""
    pressure = np.append(0, np.cumsum(density[1:] + density[:-1])) * FINE[1] / 2
    with np.errstate(all="ignore"):
        speed = density / FINE / np.gradient(density, FINE)
    columns = {"density": density, "pressure": pressure, "energy_density": FINE * density - pressure}
    return lambda name, mu: np.interp(mu, FINE, (columns | {"sound_speed_squared": speed})[name])


@pytest.fixture(scope="module")
def models():
    chiral = exact(np.array([made_up.density(mu) for mu in FINE]))
    return {"chiral": chiral, "static": exact(heavy_dense_curves(0.15, 8, 8, FINE)["isospin_density"])}


def test_the_chiral_curves_obey_thermodynamics():
    lines = chiral_curves(FINE, 1.0)
    truth, above = exact(lines["isospin_density"]), FINE[510:-1]
    for name in ("pressure", "energy_density", "sound_speed_squared"):
        assert chiral_curves(above, 1.0)[name] == pytest.approx(truth(name, above), abs=1e-5)
    assert lines["pion_condensate"] == pytest.approx([made_up.sine(mu, 0) for mu in FINE])


def test_a_fine_scan_is_precise_and_unflagged(models):
    mu, truth = np.arange(0.33, 1.2, 0.05), models["chiral"]
    states = equation_of_state(curve(mu, truth("density", mu), 1e-4), 64, onset=0.5)
    for at, state in zip(mu[7:], states[7:], strict=True):
        for name, estimate in vars(state).items():
            assert abs(estimate.value - truth(name, at)) < 2 * estimate.error < 0.12 * estimate.value
            assert not estimate.flags
    assert all(state.sound_speed_squared.flags == {"flat"} for state in states[:3])


def test_saturation_a_late_start_and_heat_are_flagged(models):
    def flags(mu, nt):
        states = equation_of_state(curve(mu, models["static"]("density", mu), 0.01), nt)
        return {name: [vars(state)[name].flags for state in states] for name in vars(states[0])}

    whole = flags(np.arange(0.6, 2.5, 0.1), 8)
    assert "flat" in whole["sound_speed_squared"][-1] and not whole["pressure"][-1] | whole["energy_density"][-1]
    assert "warm" in whole["energy_density"][3]
    assert flags([1.3, 1.35, 1.4], 8)["pressure"] == [{"coarse"}] * 3
    assert "warm" in flags(np.arange(0.6, 2.5, 0.1), 4)["energy_density"][-1]


def test_an_onset_needs_a_signal_and_is_coarse_from_one_point():
    assert onset(curve([0.1, 0.2, 0.3], [0, 0.01, 0], 0.01), 2) is MISSING
    lone = onset(curve([0.1, 0.2, 0.4], [0, 0.01, 1], 0.01), 2)
    assert (lone.value, lone.error, lone.flags) == (pytest.approx(0.3), pytest.approx(0.1), {"coarse"})
    assert "coarse" in onset(curve([0.8, 0.82, 0.84], [1, 1.03, 1.06], 0.001), 2).flags


@pytest.mark.parametrize(("model", "start", "end"), [("chiral", 0.7, 1.1), ("static", 1.1, 2.0)])
def test_errors_cover_the_truth_on_uneven_scans(models, model, start, end):
    rng, truth, pulls = np.random.default_rng(5), models[model], {}
    for _ in range(60):
        even = np.linspace(rng.uniform(0.1, start), end, rng.integers(6, 14))
        mu = even + np.diff(even)[0] * rng.uniform(-0.3, 0.3, len(even))
        error = 10 ** rng.uniform(-3, -2)
        found = MISSING
        if model == "chiral":
            found = onset(curve(mu, [made_up.condensate(at) for at in mu], 5 * error, rng), 2)
            pulls.setdefault("onset", []).extend([] if found.flags else [(found.value - 0.5) / found.error])
        states = equation_of_state(curve(mu, truth("density", mu), error, rng), 8, found.value)
        for at, state in zip(mu, states, strict=True):
            for name, estimate in vars(state).items():
                if "flat" not in estimate.flags:
                    pulls.setdefault(name, []).append((estimate.value - truth(name, at)) / estimate.error)
    for name, values in pulls.items():
        assert_covers(f"{model}, {name}", values)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=150, deadline=None, derandomize=True)
@given(
    st.dictionaries(
        st.sampled_from([1e-6, 0.1, 0.2, 0.2001, 0.5, 1.0, 5.0]),
        st.sampled_from([0, -1e-3, 1e-9, 1, 2, 12]),
        min_size=1,
    ),
    st.sampled_from([0, 1e-3, 3.0]),
)
def test_any_densities_give_results_with_an_error_or_a_flag(points, error):
    density = curve(sorted(points), [float(points[mu]) for mu in sorted(points)], error)
    start = onset(density, 2)
    results = [start, *(e for state in equation_of_state(density, 8, start.value) for e in vars(state).values())]
    assert all(e.flags or np.isfinite(e.value + e.error) for e in results)
