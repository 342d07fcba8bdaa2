"""On several ranks a chain's fields wait on different ranks, and are then measured at once."""

import numpy as np
import pytest
from mpi4py import MPI

from denseqcd.lattice import GaugeField, InputError, Lattice, RunError, read_gauge
from denseqcd.solvers import Chain, Stop, measure
from denseqcd.solvers.observables import exact, measuring_ranks
from denseqcd.solvers.storage.run_folder import RunFolder
from support.runs import results, rows, small

WORLD = MPI.COMM_WORLD
COUNT = 2 * WORLD.size + 1
CHAIN = small(lattice="2x2x2x6", thermalize=0, trajectories=COUNT, steps=1, tau=0.1, measure_every=1, save_every=1)
pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(RunFolder, "checkpoint_is_due", lambda *_: False)
    yield WORLD.bcast(tmp_path)
    WORLD.Barrier()


@pytest.fixture
def held(monkeypatch):
    """The whole fields that this rank has measured."""
    fields, create = [], exact.ExactField.__init__

    def spy(self, links, *rest):
        fields.append(links)
        create(self, links, *rest)

    monkeypatch.setattr(exact.ExactField, "__init__", spy)
    return fields


def test_the_ranks_share_the_fields_and_each_row_is_that_of_its_field(folder, held):
    chain = Chain(CHAIN, folder)
    chain.run()
    assert WORLD.allgather(len(held)) == [3] + [2] * (WORLD.size - 1)
    table = chain.measurements()
    assert table["trajectory"].tolist() == list(range(1, COUNT + 1))
    for row, number in enumerate(table["trajectory"]):
        field = read_gauge(folder / "configs" / f"config_{number:08d}.h5", Lattice("2x2x2x6", MPI.COMM_SELF))
        alone = measure(field, CHAIN.kappa, CHAIN.mu)
        for name in ("plaquette", "log_abs_det", "det_phase", "isospin_density"):
            assert table[name][row] == pytest.approx(alone[name][0], abs=1e-12)


def test_the_wall_time_allows_for_the_work_and_not_for_handing_a_field_over(folder, monkeypatch):
    kinds, stop = [], Stop("1h")
    monkeypatch.setattr(stop.watch, "took", lambda kind, _: kinds.append(kind))
    Chain(CHAIN, folder, stop=stop).run()
    assert kinds.count("measurement") == 3


def test_no_checkpoint_and_no_reader_misses_a_waiting_field(folder):
    Chain(CHAIN, folder / "whole").run()
    chain = Chain(CHAIN, folder / "pieces")
    next(iter(chain))
    assert chain.measurements()["trajectory"].tolist() == [1]
    next(iter(chain))
    chain.checkpoint()
    assert len(rows(folder / "pieces" / "measurements.csv")) == 2
    next(iter(chain))  # this field still waits when the chain is dropped
    Chain(CHAIN, folder / "pieces").run()
    assert results(folder / "pieces") == results(folder / "whole")


def test_a_failure_on_one_rank_is_an_error_on_all_and_a_resume_fills_the_gap(folder, monkeypatch):
    def fail(*_):
        raise RunError("singular")

    with monkeypatch.context() as patch, pytest.raises(RunError, match="trajectory 2: singular"):
        if WORLD.rank == 1:
            patch.setattr(exact.ExactField, "values", fail)
        Chain(CHAIN, folder).run()
    chain = Chain(CHAIN, folder)
    chain.run()
    assert chain.measurements()["trajectory"].tolist() == list(range(1, COUNT + 1))


def test_only_as_many_ranks_get_a_field_as_the_memory_allows(folder, held, monkeypatch):
    monkeypatch.setattr(exact, "memory_needed", lambda *_: 10**9)
    monkeypatch.setattr(measuring_ranks, "available_memory", lambda: 1.9e9)
    Chain(CHAIN).run()
    assert WORLD.allgather(len(held)) == [COUNT] + [0] * (WORLD.size - 1)
    monkeypatch.setattr(measuring_ranks, "available_memory", lambda: 1e9 + 1)  # the chain needs some too
    with pytest.raises(InputError, match="use fewer ranks per node, or the stochastic method"):
        Chain(CHAIN)


def test_the_values_of_mu_on_one_field_are_shared_too(held):
    mus = np.linspace(0.1, 1, COUNT)
    shared = measure(GaugeField.hot(Lattice("2x2x2x6"), 5), 0.1, mus)
    assert len(held) == 1
    alone = measure(GaugeField.hot(Lattice("2x2x2x6", MPI.COMM_SELF), 5), 0.1, mus)
    np.testing.assert_allclose(shared["isospin_density"], alone["isospin_density"], rtol=1e-10)
