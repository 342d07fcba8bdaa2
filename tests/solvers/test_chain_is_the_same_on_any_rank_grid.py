import numpy as np
import pytest
from mpi4py import MPI

from denseqcd.lattice.noise import Noise
from denseqcd.solvers import Chain, Parameters
from denseqcd.solvers.hybrid import Algorithm
from support.dynamics import rough_hmc
from support.fields import assert_close, rank_grids

pytestmark = pytest.mark.mpi(min_size=2)
WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize("shape", [(4, 4, 4, 4), (5, 4, 4, 5)])
def test_one_seed_gives_one_trajectory_for_a_split_along_each_axis(shape):
    def trajectory(**place):
        hmc = rough_hmc(lattice=shape, kappa=0.08, force_tolerance=1e-13, **place)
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
    parameters = Parameters(lattice=shape, kappa=0.1, mu=0.3, tau=0.4, thermalize=6, trajectories=1, seed=2)
    serial, split = Chain(parameters, comm=MPI.COMM_SELF), Chain(parameters)
    expected, history = serial.run(), split.run()
    assert split._tuned() == serial._tuned()
    assert np.array_equal(history["accepted"], expected["accepted"])
    for column, tolerance in (("dH", 1e-7), ("plaquette", 1e-10), ("polyakov_re", 1e-9), ("polyakov_im", 1e-9)):
        assert_close(history[column], expected[column], tolerance)
