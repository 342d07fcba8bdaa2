"""A cold chain without a pion source says early that it is hopeless, and its advice works. Others say nothing."""

import re
import shlex
import warnings

import numpy as np
import pytest
from mpi4py import MPI

from denseqcd.drivers import scan
from denseqcd.lattice import WilsonOperator
from denseqcd.lattice.io.tables import read_table
from denseqcd.solvers import Chain, Parameters
from denseqcd.solvers.chains import zero_modes
from support import twins
from support.dense_quarks import on_one_rank
from support.programs import run_program

SMALL = {"lattice": "2x2x2x4", "mu": 1.25, "thermalize": 6, "trajectories": 2}


@pytest.fixture
def _everything_is_hopeless(monkeypatch):
    for name, value in {"_MOST_ITERATIONS": 5, "_GAP": 1, "_LANCZOS_STEPS": 100}.items():
        monkeypatch.setattr(zero_modes, name, value)


def warnings_of(chain):
    with warnings.catch_warnings(record=True, action="always") as caught:
        chain.run()
    return [str(one.message) for one in caught if "millions" in str(one.message)]


@pytest.mark.parametrize("schur", [False, True])
def test_the_sketch_follows_the_dense_spectrum(schur):
    links = twins.random_links((2, 2, 4, 4))
    dense = (twins.dense_schur if schur else twins.dense_wilson)(links, 0.15, 1.25)
    exact = np.linalg.svd(dense, compute_uv=False)[::-1]
    values, counts = zero_modes.sketch_spectrum(WilsonOperator(on_one_rank(links), 0.15, 1.25).matrix(schur))
    assert values[[0, -1]] == pytest.approx(exact[[0, -1]])
    for number in 30, 100, 300:
        assert np.interp(exact[number], values, counts) == pytest.approx(number, abs=3 * np.sqrt(number))


def test_the_cold_chain_warns_before_its_first_expensive_trajectory():
    chain = Chain(Parameters(lattice="4x4x4x16", mu=1.25))
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="heading for millions"):
        for row in chain:
            assert row["iterations"] < 20_000


@pytest.mark.parametrize(
    "settings",
    [
        {"mu": 0, "tau": 2**0.5},
        {"mu": 1.3, "tau": 2**0.5},
        {"lattice": "4x4x4x8", "mu": 1.25, "trajectories": 0},  # its rough fields have zero modes
        pytest.param({"lattice": "4x4x4x12", "mu": 1.25, "trajectories": 0}, marks=pytest.mark.slow),
    ],
)
def test_healthy_chains_do_not_warn(settings):
    assert not warnings_of(Chain(Parameters(**settings)))


def test_a_slow_solve_with_a_gap_does_not_warn(monkeypatch):
    monkeypatch.setattr(zero_modes, "_MOST_ITERATIONS", 5)
    assert not warnings_of(Chain(Parameters(**SMALL | {"mu": 0.1})))


@pytest.mark.usefixtures("_everything_is_hopeless")
@pytest.mark.parametrize("settings", [{"mu": 0}, {"pion_source": 0.01}, {"kappa": 0}])
def test_only_quarks_at_finite_mu_without_a_source_are_tested(settings):
    assert not warnings_of(Chain(Parameters(**SMALL | settings)))


@pytest.mark.mpi
@pytest.mark.usefixtures("_everything_is_hopeless")
@pytest.mark.parametrize("settings", [{}, {"csw": 1.0, "stout_steps": 1}, {"lattice": "2x2x2x3"}])
def test_it_warns_once_and_the_chain_stays_the_same(monkeypatch, settings):
    monkeypatch.setattr(zero_modes, "_PAUSE", 1)
    tested, untested = (Chain(Parameters(**SMALL | settings)) for _ in range(2))
    assert len(warnings_of(tested)) == (MPI.COMM_WORLD.rank == 0)
    monkeypatch.setattr(zero_modes.ZeroModes, "check", lambda *_: None)
    untested.run()
    for name in "dH", "plaquette", "iterations":
        np.testing.assert_array_equal(tested.history()[name], untested.history()[name])


@pytest.mark.usefixtures("_everything_is_hopeless")
@pytest.mark.parametrize(
    ("lattice", "sites"), [("2x2x2x4", "even"), pytest.param("2x2x2x3", "all", marks=pytest.mark.slow)]
)
def test_the_command_in_a_scan_works_as_it_stands(tmp_path, monkeypatch, lattice, sites):
    monkeypatch.chdir(tmp_path)
    with pytest.warns(UserWarning, match="millions") as caught:
        scan.main(f"--lattice {lattice} --mu 1.25 --thermalize 6 --trajectories 2 --measure-every 0 --out old".split())
    [command] = [found for one in caught for found in re.findall("`denseqcd scan (.*?)`", str(one.message))]
    run_program("scan", *shlex.split(command), cwd=tmp_path)
    tables = [read_table(path) for path in tmp_path.glob("runs/*/*/measurements.csv")]
    assert len({table["pion_source"][0] for table in tables}) == 4
    assert all(table["mu"][0] == 1.25 and table.get("pion_source_on", ["all"])[0] == sites for table in tables)
