import dataclasses
import pickle
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from denseqcd.drivers import hmc as program
from denseqcd.lattice import InputError
from denseqcd.lattice.geometry.noise import Noise
from denseqcd.solvers import Chain, Parameters
from denseqcd.solvers.hmc.hybrid import Algorithm, HybridMonteCarlo
from denseqcd.solvers.hmc.tolerance import tuned_tolerance, with_error
from denseqcd.solvers.linear.cg import ConjugateGradient
from denseqcd.solvers.parameters import resolved
from support.dynamics import rough_hmc
from support.fields import assert_close
from support.programs import ROOT
from support.runs import words

SMALL = {"lattice": "2x2x2x2", "kappa": 0.12, "mu": 0.3, "thermalize": 7, "trajectories": 1}
LINE = " ".join(f"--{name} {value}" for name, value in SMALL.items())


@pytest.fixture
def solves(monkeypatch):
    """The tolerance of each solve."""
    found, solve = [], ConjugateGradient.solve

    def watched(self, source, shift, tolerance, *rest, **options):
        found.append(tolerance)
        return solve(self, source, shift, tolerance, *rest, **options)

    monkeypatch.setattr(ConjugateGradient, "solve", watched)
    return found


def run(line):
    assert program.main(words(line)) == 0
    return tomllib.loads(Path("R/run.toml").read_text())


def test_the_default_is_a_number_to_scripts_and_stays_open_in_copies():
    assert Parameters().force_tolerance == 1e-8
    copies = [dataclasses.replace(Parameters(), mu=1), pickle.loads(pickle.dumps(Parameters()))]
    copies += [Parameters(**dataclasses.asdict(Parameters())), Parameters(force_tolerance="auto")]
    assert {resolved(copy)["force_tolerance"] for copy in copies} == {"auto"}
    assert resolved(Parameters(force_tolerance=1e-8))["force_tolerance"] == 1e-8


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"force_tolerance": 1e-8}, {1e-8, 1e-10}),
        ({"force_tolerance": 3e-6, "mass_shifts": [0.3]}, {3e-6, 1e-10}),
        ({"steps": 4, "mass_shifts": [0.3]}, {1e-8, 1e-10}),
    ],
)
def test_a_given_tolerance_or_given_steps_leave_every_solve_as_it_stands(solves, given, expected):
    chain = Chain(Parameters(**SMALL, **given, integrator="omelyan"))
    chain.run()
    assert set(solves) == expected
    assert "force_tolerance" not in chain.status.algorithm


def test_the_choice_is_recorded_and_outlasts_steps_by_hand_but_not_a_given_tolerance(solves):
    record = run(f"{LINE} --integrator omelyan --out R")
    chosen = record["tuned"]["force_tolerance"]
    assert (record["force_tolerance"], chosen > 1e-5) == ("auto", True)
    assert Parameters(**record["tuned"]).force_tolerance == chosen
    changes = [("--steps 9", chosen), ("--force-tolerance 1e-8", 1e-8), ("--force-tolerance auto", 1e-8)]
    changes += [
        ("--retune 2 --integrator omelyan", 1e-8),
        ("--retune 3 --integrator omelyan --force-tolerance auto", chosen),
    ]
    for trajectories, (change, expected) in enumerate(changes, 2):
        solves.clear()
        record = run(f"--out R {change} --trajectories {trajectories}")
        assert solves[-2:] == [expected, 1e-10]  # the last force, and the action
        assert record["tuned"].get("force_tolerance", record["force_tolerance"]) == expected


def test_a_chain_in_memory_takes_the_default_value_as_given(solves):
    chain = Chain(Parameters(**SMALL, integrator="omelyan"))
    next(iter(chain))
    chain.change(force_tolerance=1e-8)
    solves.clear()
    chain.run()
    assert set(solves) == {1e-8, 1e-10}


@pytest.mark.parametrize("name", ["run", "tuned_run"])
def test_a_run_of_the_first_release_keeps_its_tolerance(solves, name):
    shutil.copytree(ROOT / "tests" / "data" / "version_1" / name, "R")
    record = run("--out R --trajectories 3 --measure-every 0")
    assert (record["force_tolerance"], "force_tolerance" in record["tuned"]) == (1e-8, False)
    assert {1e-8, 1e-10} <= set(solves) <= {1e-4, 1e-8, 1e-10}  # the force gradient's displacement takes the first
    assert "from trajectory" not in Path("R/run.toml").read_text()


def test_the_tolerance_follows_the_error_and_one_bad_field_is_enough():
    parameters = Parameters()
    assert [tuned_tolerance(parameters, [error]) for error in (0, 2500, 25000, 1e30)] == [1e-3, 2e-4, 2e-5, 1e-7]
    assert tuned_tolerance(parameters, [2500], iterations=3000) == 1e-5
    errors = with_error([2500.0] * 10, 100, 1e-4)
    assert tuned_tolerance(parameters, errors) == 1e-6
    for _ in range(10):
        errors = with_error(errors, 0.25, 1e-4)
    assert tuned_tolerance(parameters, errors) == 2e-4


def test_the_measured_error_is_that_of_the_force_on_the_last_field():
    algorithm, noise = Algorithm("omelyan", 1, (1,), (0.3,), 1e-3), Noise(1)
    measured = rough_hmc().trajectory(algorithm, 1e-9, noise, probe=True).force_error
    hmc, forces = rough_hmc(force_tolerance=1e-12), []
    for tolerance in (1e-3, None):
        forces.append(hmc.field.packed.layout.zeros(32))
        for action in hmc.refresh(dataclasses.replace(algorithm, force_tolerance=tolerance), noise).levels[0].actions:
            action.add_derivative(forces[-1], 1.0)
    assert measured == pytest.approx(np.linalg.norm(forces[0] - forces[1]), rel=1e-3)
    assert measured > 1e-3


@pytest.mark.parametrize("shifts", [(), (0.01,), (0.1,), (1e-4, 0.5)])
@pytest.mark.parametrize("theory", [{}, {"mu": 1.3, "kappa": 0.15}, {"mu": 4}, {"pion_source": 0.01}])
def test_a_tuned_tolerance_changes_neither_the_heat_bath_nor_the_action(theory, shifts):
    hmc, found = rough_hmc(**theory), []
    links = hmc.links_copy()
    for tolerance in (None, 1e-3):
        hmc.field.packed.restore(links)
        motion = hmc.refresh(Algorithm("omelyan", 1, (1,), shifts, tolerance), Noise(1))
        first = motion.energy()
        hmc.field.packed.move(motion.momenta, 0.3)
        found.append((np.array([action.phi for action in motion.levels[0].actions]), first, motion.energy()))
    assert_close(found[1][0], found[0][0], 1e-7)
    assert found[1][1:] == pytest.approx(found[0][1:], abs=1e-7, rel=0)


def test_the_warm_up_splits_the_determinant_where_solves_are_hard(monkeypatch):
    used, trajectory = [], HybridMonteCarlo.trajectory
    monkeypatch.setattr(HybridMonteCarlo, "solve_iterations", lambda *_: 200)
    monkeypatch.setattr(HybridMonteCarlo, "trajectory", lambda *given: used.append(given[1]) or trajectory(*given))
    for steps in (None, 3):
        next(iter(Chain(Parameters(**SMALL, steps=steps))))
    assert [(len(one.mass_shifts), bool(one.force_tolerance)) for one in used] == [(2, True), (0, False)]


def test_each_level_has_its_scheme_and_the_gauge_action_may_share_one():
    given = Parameters(integrator="omelyan, force-gradient", inner_steps=[1, 2, 0], mass_shifts=[0.1, 1])
    levels = rough_hmc().levels(Algorithm(given.integrator, 3, given.inner_steps, given.mass_shifts))
    assert [(len(level.actions), level.scheme.order, level.steps) for level in levels] == [
        (1, 2, 3),
        (1, 4, 1),
        (2, 4, 2),
    ]
    for values in ({"integrator": "omelyan,"}, {"integrator": []}, {"inner_steps": [0, 1], "mass_shifts": [1]}):
        with pytest.raises(InputError, match=next(iter(values))):
            Parameters(**values)
