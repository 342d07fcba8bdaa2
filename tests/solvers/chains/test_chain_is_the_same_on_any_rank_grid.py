import dataclasses

import numpy as np
import pytest
from mpi4py import MPI

from denseqcd.lattice import ConvergenceError
from denseqcd.lattice.geometry.noise import Noise
from denseqcd.solvers import Chain, Parameters
from denseqcd.solvers.hmc.hybrid import Algorithm
from support.dynamics import rough_hmc
from support.fields import assert_close, rank_grids

pytestmark = pytest.mark.mpi(min_size=2)
WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("quarks", [{}, {"csw": 1.5, "stout_steps": 1}], ids=["wilson", "improved"])
@pytest.mark.parametrize("shape", [(4, 4, 4, 4), (5, 4, 4, 5)])
def test_one_seed_gives_one_trajectory_for_a_split_along_each_axis(shape, quarks):
    def trajectory(**place):
        hmc = rough_hmc(lattice=shape, kappa=0.08, force_tolerance=1e-13, **quarks, **place)
        outcome = hmc.trajectory(Algorithm("omelyan", 1, (2,), ()), 0.1, Noise(1))
        assert outcome.accepted
        return outcome.dH, np.asarray(hmc.field)

    dh, links = trajectory(comm=MPI.COMM_SELF)
    for grid in rank_grids(shape, WORLD.size):
        if max(grid) == WORLD.size or grid[0] == grid[3]:
            split_dh, split_links = trajectory(grid=grid)
            assert_close(split_dh, dh, 1e-10)
            assert_close(split_links, links, 1e-13)


@pytest.mark.parametrize("shape", ["2x2x4x4", "2x3x2x5"])
def test_one_seed_gives_one_chain_and_one_tuning(shape):
    parameters = Parameters(lattice=shape, kappa=0.1, mu=0.3, tau=0.4, thermalize=12, trajectories=1, seed=2)
    parameters = dataclasses.replace(parameters, force_tolerance=1e-8)
    serial, split = Chain(parameters, comm=MPI.COMM_SELF), Chain(parameters)
    contests = [[chain._tuner.state for _ in chain][parameters.thermalize - 2] for chain in (serial, split)]
    expected, history = serial.history(), split.history()
    assert contests[0]["field"] == contests[1]["field"]
    trials = [np.array(contest["trials"]) for contest in contests]  # contender, steps, scatter of dH, work
    assert set(trials[0][:, 0]) == {0, 1}
    assert np.array_equal(trials[0][:, :2], trials[1][:, :2])
    assert_close(trials[1][:, 2], trials[0][:, 2], 1e-6)
    assert serial.status.algorithm["integrator"] == contests[0]["field"][1][0]  # the winner is not merely the first
    assert split.status.algorithm == serial.status.algorithm
    assert np.array_equal(history["accepted"], expected["accepted"])
    for column, tolerance in (("dH", 1e-7), ("plaquette", 1e-10), ("polyakov_re", 1e-9), ("polyakov_im", 1e-9)):
        assert_close(history[column], expected[column], tolerance)


def test_one_seed_gives_one_tuned_tolerance_and_one_algorithm():
    parameters = Parameters(lattice="2x2x4x4", mu=1.2, thermalize=15, trajectories=0, mass_shifts=[0.2])
    serial, split = Chain(parameters, comm=MPI.COMM_SELF), Chain(parameters)
    assert np.array_equal(serial.run()["accepted"], split.run()["accepted"])
    assert split.status.algorithm == serial.status.algorithm
    assert "force_tolerance" in split.status.algorithm


def test_a_failed_solve_and_a_retuning_are_the_same_on_any_grid():
    parameters = Parameters(lattice="2x2x2x4", kappa=0.1, tau=0.2, thermalize=0, trajectories=1, max_iterations=2)
    histories = []
    for comm in (MPI.COMM_SELF, WORLD):
        chain = Chain(parameters, comm=comm)
        with pytest.raises(ConvergenceError, match=r"chain.change\(max_iterations=100000\)"):
            chain.run()
        chain.change(max_iterations=100000, retune=1)
        histories.append(chain.run())
    assert histories[1]["stage"].tolist() == ["retune", "production"]
    assert_close(histories[1]["dH"], histories[0]["dH"], 1e-7)
