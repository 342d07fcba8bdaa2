from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

from denseqcd.analytics.statistics.gamma_method import series_mean
from denseqcd.drivers import hmc
from denseqcd.lattice import GaugeField, Lattice
from denseqcd.lattice.geometry.noise import Noise
from denseqcd.solvers import Chain, Parameters, run_scan
from denseqcd.solvers.dynamics.force_checks import check_force, stiffness
from denseqcd.solvers.dynamics.gauge_action import STIFFNESS, WilsonGauge, gauge_term
from denseqcd.solvers.dynamics.terms import PlainAction
from denseqcd.solvers.hmc.contest import Contender, Contest, Trial
from denseqcd.solvers.hmc.hybrid import Algorithm, HybridMonteCarlo
from support import improved, twins
from support.dynamics import rough_hmc
from support.fields import assert_close, random_field
from support.link_loops import rectangle_derivative
from support.runs import QUENCHED, options, results, small

every_action = pytest.mark.parametrize("name", ["symanzik", "iwasaki"])
BETA = {"symanzik": 4.2, "iwasaki": 2.3}


def term_of(name):
    return gauge_term(Parameters(beta=BETA[name], gauge_action=name))


@every_action
def test_the_action_is_the_formula_and_both_forces_are_its_derivative(name):
    field, links = random_field(Lattice("3x2x4x3"))
    term, forces = term_of(name), []
    assert term.action(field) == pytest.approx(improved.gauge_action(links, BETA[name], name), rel=1e-13)
    assert check_force(term, field, tolerance=1e-8) < 1e-8
    for action in (term.bound_to(field), PlainAction(term, field)):
        forces.append(field.packed.layout.zeros(32))
        action.add_derivative(forces[-1], 0.7)
    assert_close(*forces, 1e-13)


@every_action
def test_the_action_is_as_stiff_as_wilsons_at_the_stated_beta(name):
    field, term = GaugeField.cold(Lattice("4x4x4x4", MPI.COMM_SELF)), term_of(name)
    assert 0.8 < stiffness([term.bound_to(field)], field) / (term.wilson_beta * STIFFNESS) <= 1


def test_the_tuning_gives_rectangles_the_steps_of_their_stiffness_and_counts_their_cost():
    wilson, iwasaki = Parameters(beta=2.3 * 3.648, tau=4), Parameters(beta=2.3, gauge_action="iwasaki", tau=4)
    contender, trials = Contender("omelyan"), [Trial(0, 3, 0.3, 100.0)]
    algorithm = contender.algorithm(3, iwasaki)
    assert algorithm == contender.algorithm(3, wilson) != contender.algorithm(3, replace(wilson, beta=2.3))
    assert Contest(iwasaki, [contender], trials).cost(0, 3) > 1.5 * Contest(wilson, [contender], trials).cost(0, 3)


@pytest.mark.parametrize(("name", "kappa"), [("symanzik", 0.12), ("iwasaki", 0), ("iwasaki", 0.12)])
def test_a_tuned_chain_from_a_hot_start_has_a_good_acceptance(name, kappa):
    values = {"lattice": "2x2x2x4" if kappa else "4x4x4x4", "thermalize": 18, "trajectories": 20}
    history = Chain(Parameters(beta=BETA[name], gauge_action=name, kappa=kappa, **values)).run()
    dh = history["dH"][history["stage"] == "production"]
    assert 0.7 < np.minimum(np.exp(-dh), 1).mean() < 0.99


def test_a_users_term_adds_to_the_rectangles():
    """Iwasaki's action is a multiple of Symanzik's plus one of Wilson's."""
    share, algorithm = 12 * 0.331, Algorithm("force-gradient", 1, (1,), (0.5,))
    whole = rough_hmc(beta=2, gauge_action="iwasaki", force_tolerance=1e-12)
    symanzik = replace(whole.parameters, beta=2 * share, gauge_action="symanzik")
    parts = HybridMonteCarlo(whole.field.copy(), symanzik, [WilsonGauge(2 - 2 * share)])
    first, second = (one.trajectory(algorithm, 0.15, Noise(4)) for one in (whole, parts))
    assert first.accepted
    assert first.dH == pytest.approx(second.dH, abs=1e-9)
    assert_close(whole.field.local(), parts.field.local(), 1e-10)


def test_a_scan_and_a_resumed_run_give_the_chain_of_one_run(tmp_path):
    values = QUENCHED | {"beta": 2.3, "steps": 4, "save_every": 2}
    run_scan(values | {"gauge_action": ["wilson", "iwasaki"]}, tmp_path / "scan")
    hmc.main([*options(values, gauge_action="iwasaki", trajectories=2), "--out", str(tmp_path / "parts")])
    hmc.main(["--trajectories", "4", "--out", str(tmp_path / "parts")])
    chains = [results(path.parent)["checkpoint.h5"] for path in (tmp_path / "scan").glob("*/run.toml")]
    assert len(chains) == 2
    assert chains.count(results(tmp_path / "parts")["checkpoint.h5"]) == 1


@pytest.mark.mpi(min_size=2)
def test_reproducible_sums_give_the_chain_of_one_rank():
    values = QUENCHED | {"lattice": "3x2x4x5", "beta": 2.3, "gauge_action": "iwasaki", "steps": 6}
    parameters = small(**values, sums="reproducible")
    parallel, serial = Chain(parameters), Chain(parameters, comm=MPI.COMM_SELF)
    assert parallel.run()["dH"].tobytes() == serial.run()["dH"].tobytes()
    assert serial.history()["accepted"].any()
    assert np.array_equal(np.asarray(parallel.field), serial.field.local())


@pytest.mark.slow
@every_action
def test_the_ensemble_obeys_the_schwinger_dyson_equations(name):
    """⟨∂O · ∂S⟩ = ⟨∂²O⟩ for the sums O of plaquettes and of rectangles, and each link of a loop gives ∂² = -4/3."""
    beta, c1, ratios = BETA[name], improved.C1[name], []

    def observe(field):
        links = field.local()
        slopes = twins.plaquette_derivative(links), rectangle_derivative(links)
        force = -beta / 3 * ((1 - 8 * c1) * slopes[0] + c1 * slopes[1])
        sums = 18 * 256 * twins.plaquette(links), 36 * 256 * improved.rectangle(links)
        ratios.append([(np.vdot(s, force), -4 / 3 * n * o) for s, n, o in zip(slopes, (4, 6), sums, strict=True)])

    chain = Chain(Parameters(beta=beta, gauge_action=name, kappa=0, thermalize=60, trajectories=0))
    chain.run()
    motion = HybridMonteCarlo(chain.field, chain.parameters)
    for event in range(400):
        motion.trajectory(Algorithm("omelyan4", 3, (), ()), 1, Noise(3, event))
        observe(motion.field)
    for left, right in np.transpose(ratios, (1, 2, 0)):
        difference = series_mean((left - right) / right.mean())
        assert abs(difference.value) < 3.5 * difference.error < 0.02
