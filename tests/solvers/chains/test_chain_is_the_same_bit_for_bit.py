"""`sums = "reproducible"` on several ranks, against one rank."""

from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI

from denseqcd.lattice import Lattice, WilsonOperator
from denseqcd.lattice.geometry.noise import Noise
from denseqcd.solvers import Chain, Parameters
from support import twins
from support.fields import INSTRUCTION_SETS, random_field, rank_grids
from support.runs import results, small

pytestmark = pytest.mark.mpi(min_size=2)
WORLD = MPI.COMM_WORLD
SHORT = {"sums": "reproducible", "thermalize": 0, "trajectories": 1, "tau": 0.1, "steps": 1, "measure_every": 1}
IMPROVED = {"csw": 1.4, "stout_steps": 2, "measure_every": 0}
NOISY = {"measure_method": "stochastic", "noise_vectors": 3, "kappa": 0.03}


def corner(field):
    return {"corner": field.local()[..., 0, 0, 0]}


def bits(chain):
    tables = {"history": chain.run(), "measurements": chain.measurements(), "own": chain.observables()}
    columns = {(kind, n): v.tobytes() for kind, table in tables.items() for n, v in table.items() if n != "seconds"}
    return columns | {"links": np.asarray(chain.field).tobytes(), "algorithm": chain.status.algorithm}


@pytest.mark.parametrize("isa", INSTRUCTION_SETS)
@pytest.mark.parametrize("shape", [(4, 4, 4, 8), (3, 5, 2, 5), (6, 2, 6, 4)])
def test_the_kernels_give_the_same_bits(shape, isa):
    def work(**place):
        lattice = Lattice(shape, isa=isa, reproducible=True, **place)
        field, _ = random_field(lattice)
        layout = field.packed.layout
        momenta = layout.pack(Noise(1).gaussian(lattice, "momenta", 32))
        field.packed.move(momenta, 1.0)  # so far that sites differ in how often the step is halved
        field.packed.add_plaquette_force(momenta, 0.3)
        matrix = WilsonOperator(field, 0.1, 0.3).matrix(lattice.even_odd)
        # In single precision, as in most of a chain, the last bits of CG's sums seldom reach the solution.
        x, (r, p) = matrix.zeros(), (layout.pack(twins.random_spinor(shape)[lattice.block], matrix.part) for _ in "rp")
        matrix.iterate(x, r, p, 0.1, 0, 4)
        matrix.add_force(momenta, x, 1)
        numbers = (field.plaquette(), field.link_trace(), field.polyakov_loop(), layout.dot(momenta, momenta))
        return numbers, np.asarray(field).tobytes(), lattice.gather(layout.unpack(momenta)).tobytes()

    expected = work(comm=MPI.COMM_SELF)
    for grid in rank_grids(shape, WORLD.size)[::2]:
        assert work(grid=grid) == expected, grid


@pytest.mark.parametrize(
    ("shared", "shape", "settings"),
    [
        ("1", (4, 2, 2, 6), {"mass_shifts": [0.5], "integrator": "force-gradient"}),
        ("0", (5, 2, 3, 5), NOISY),
        ("1", (4, 2, 2, 4), NOISY | {"pion_source": 0.1, "no_source_columns": "skip"}),
        ("0", (4, 2, 2, 4), {"pion_source": 0.1, "pion_source_on": "even"}),
        ("1", (4, 2, 2, 6), IMPROVED | {"mass_shifts": [0.5], "integrator": "force-gradient"}),
        ("0", (5, 2, 3, 4), IMPROVED),
    ],
)
def test_a_trajectory_and_its_measurement_have_the_same_bits(monkeypatch, shared, shape, settings):
    monkeypatch.setenv("DENSEQCD_SHARED_MEMORY", shared)
    parameters = small(lattice=shape, **SHORT | settings)
    serial = Chain(parameters, comm=MPI.COMM_SELF, observables=[corner])
    expected, grids = bits(serial), rank_grids(shape, WORLD.size)
    assert serial.history()["accepted"].all()
    for grid in (grids[0], grids[-2 if WORLD.size == 4 else -1]):
        assert bits(Chain(parameters, grid=grid, observables=[corner])) == expected, grid


def test_the_tuning_has_the_same_bits():
    parameters = Parameters(lattice="2x2x2x4", kappa=0.05, tau=0.2, thermalize=6, trajectories=1, sums="reproducible")
    assert bits(Chain(parameters)) == bits(Chain(parameters, comm=MPI.COMM_SELF))


def test_a_resume_on_other_ranks_continues_the_same_chain(tmp_path):
    folder = Path(WORLD.bcast(tmp_path))
    settings = SHORT | {"save_every": 1}
    if WORLD.rank == 0:
        Chain(small(**settings | {"trajectories": 3}), folder / "whole", comm=MPI.COMM_SELF).run()
        Chain(small(**settings), folder / "parts", comm=MPI.COMM_SELF).run()
    WORLD.barrier()
    Chain(Parameters(trajectories=3), folder / "parts").run()
    WORLD.barrier()
    assert results(folder / "parts") == results(folder / "whole")
    assert len({(folder / run / "configs/config_00000003.h5").read_bytes() for run in ("parts", "whole")}) == 1
