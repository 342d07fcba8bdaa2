import pickle
from pathlib import Path

import numpy as np
import pytest

from denseqcd.analytics import average_correlators
from denseqcd.drivers import measure as program
from denseqcd.lattice import InputError, read_gauge, read_table, write_gauge
from denseqcd.solvers import Chain, measure_fields, pion_correlator, pion_correlators
from support import twins
from support.dense_quarks import assert_row_is, dense_observables, on_one_rank
from support.runs import contents, run_script, small

SCRIPT = """
import pickle
from mpi4py import MPI
from denseqcd.analytics import average_correlators
from denseqcd.solvers import measure_fields, pion_correlators

rank, calls = MPI.COMM_WORLD.rank, []
tables = [
    measure_fields("run", mu=[0.2, 0.9], progress=calls.append),
    pion_correlators("run", reduce=average_correlators),
    measure_fields("run/checkpoint.h5", mu=rank / 2, out=f"own_{rank}.csv", comm=MPI.COMM_SELF),
]
with open(f"{rank}.pickle", "wb") as file:
    pickle.dump((tables, [(call.done, call.total) for call in calls]), file)
"""


@pytest.fixture
def fields():
    Chain(small(trajectories=3, save_every=1), "run").run()
    return sorted(Path("run/configs").iterdir())


@pytest.mark.parametrize(("mu", "expected"), [(None, [0.3]), (0, [0]), (np.array([0.9, 0.0]), [0.9, 0])])
def test_a_run_supplies_what_is_not_given(fields, mu, expected):
    table = measure_fields("run", mu=mu)
    assert table["mu"].tolist() == expected * 3
    assert_row_is(table, dense_observables(np.asarray(read_gauge(fields[0])), 0.1, expected[0]), row=0)
    assert len(read_table("run/measurements_mu.csv")["mu"]) == len(table["mu"])


@pytest.mark.parametrize("ranks", [1, 2])
def test_every_rank_gets_the_tables(fields, ranks):
    run_script(SCRIPT, ranks=ranks)
    last = read_gauge(fields[-1])
    mean = np.mean([pion_correlator(read_gauge(path), 0.1, 0.3)["pion_correlator"] for path in fields], axis=0)
    for rank in range(ranks):
        (densities, pion, own), calls = pickle.loads(Path(f"{rank}.pickle").read_bytes())
        assert_row_is(densities, dense_observables(np.asarray(last), 0.1, 0.9), row=5)
        assert pion["pion_correlator"] == pytest.approx(mean, rel=1e-9)
        assert_row_is(own, dense_observables(np.asarray(last), 0.1, rank / 2), row=0)
        assert calls[:1] + calls[-1:] == ([] if rank else [(0, 6), (6, 6)])


def test_the_functions_write_the_tables_of_the_program(fields):
    measure_fields(fields, kappa=0.12, method="stochastic", noise_vectors=3, seed=0, out="a.csv")
    program.main(
        [*map(str, fields), *["--kappa", "0.12", "--method", "stochastic", "--noise-vectors", "3", "--out", "b.csv"]]
    )
    pion_correlators("run", reduce=average_correlators, out="c.csv")
    program.main(["run", "--pion-correlator", "--average", "--out", "d.csv"])
    a, b, c, d = (Path(f"{name}.csv").read_bytes() for name in "abcd")
    assert (a, c) == (b, d)


def test_an_interrupted_call_goes_on(fields):
    def interrupt(state):
        if state.done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pion_correlators(fields, out="pion.csv", progress=interrupt)
    calls = []
    pion_correlators(fields, out="pion.csv", progress=calls.append)
    assert calls[0].earlier == 2
    assert not Path("pion.csv.resume").exists()


def test_lattices_of_one_length_are_averaged_apart():
    write_gauge("a.nersc", on_one_rank(twins.random_links((2, 2, 2, 4))))
    write_gauge("b.nersc", on_one_rank(twins.random_links((4, 2, 2, 4))))
    table = average_correlators(pion_correlators(["a.nersc", "b.nersc", "a.nersc"], kappa=0.1))
    assert table["lattice"].tolist() == ["2x2x2x4"] * 4 + ["4x2x2x4"] * 4
    assert table["fields"].tolist() == [2] * 4 + [1] * 4


@pytest.mark.parametrize(
    ("paths", "options", "message"),
    [
        ([], {}, "is empty"),
        ("", {}, "is empty"),
        ("run", {"out": "run/history.csv"}, "belongs to a run"),
        ("run", {"out": "tables/"}, "is a folder"),
        ("run", {"mu": []}, "empty list"),
        ("run", {"lattice": "4^4"}, "not 4x4x4x4"),
    ],
)
def test_bad_input_changes_nothing(fields, paths, options, message):
    before = contents(Path())
    with pytest.raises(InputError, match=message):
        measure_fields(paths, **options)
    assert contents(Path()) == before


@pytest.mark.parametrize("times", [[0, 1, 2, 0, 1], [1, 2, 0, 1, 2], [0, 0, 1, 1, 2], [0, 2, 1, 3, 4]])
def test_rows_out_of_order_are_not_averaged(times):
    with pytest.raises(InputError, match="same times"):
        average_correlators({"mu": np.zeros(5), "t": times, "pion_correlator": np.ones(5)})
