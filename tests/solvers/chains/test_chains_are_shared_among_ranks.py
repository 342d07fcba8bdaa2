"""The scheduler of a scan: every chain runs once, and is the same on whichever ranks."""

import numpy as np
import pytest
from mpi4py import MPI

from denseqcd.lattice.io.tables import read_table, write_table
from denseqcd.lattice.runtime.errors import InputError
from denseqcd.solvers import Chain, Stop
from denseqcd.solvers.chains.scan import check_group_size, check_runnable, run_chains
from denseqcd.solvers.chains.scan_plan import costliest_first, plan, scan_points

SMALL = {"lattice": "2x2x2x4", "thermalize": 0, "trajectories": 2, "steps": 3, "save_every": 0, "tau": 0.3}


def run(tasks, size=1, comm=MPI.COMM_SELF):
    heard = []
    return run_chains(tasks, size, Stop(), comm, heard.append), heard


@pytest.mark.mpi
@pytest.mark.parametrize("whole", [False, True])
def test_groups_give_the_lone_chains_and_survive_a_failure(tmp_path, whole):
    world = MPI.COMM_WORLD
    points = scan_points({"mu": [0.1, 0.2, 0.3]}, SMALL)
    points.insert(1, *scan_points({"mu": [0.4]}, SMALL | {"max_iterations": 1}))
    tasks = world.bcast(plan(points, tmp_path))
    check_runnable(tasks, world.size if whole else 1, world)
    reports, heard = run(tasks, world.size if whole else 1, world)
    assert [report.state for report in reports] == ["finished", "failed", "finished", "finished"]
    assert "trajectory 1" in reports[1].cause
    ended = sorted(report.index for report in heard if report.state != "running")
    assert ended == ([0, 1, 2, 3] if world.rank == 0 else [])
    task = tasks[(0, 2, 3)[world.rank % 3]]
    lone = Chain(task.parameters, comm=MPI.COMM_SELF).run()["plaquette"]
    np.testing.assert_allclose(read_table(task.folder / "history.csv")["plaquette"], lone, rtol=1e-7 * whole, atol=0)


def test_chains_with_one_seed_have_independent_noise(tmp_path):
    # Without quarks μ has no effect, so equal noise would give equal chains.
    tasks = plan(scan_points({"mu": [0, 1], "seed": [0, 1]}, SMALL | {"kappa": 0}), tmp_path)
    run(tasks)
    assert len({read_table(task.folder / "history.csv")["plaquette"][0] for task in tasks}) == 4


def test_the_costliest_chain_is_first_and_timings_beat_the_model(tmp_path):
    points = scan_points({"lattice": ["2x2x2x2", "2x2x2x4"], "mu": [0, 1]}, SMALL)
    assert [task.parameters for task in costliest_first(plan(points, tmp_path))] == points[::-1]
    run(tasks := plan(points, tmp_path))
    assert costliest_first(plan(points, tmp_path)) == []
    for task, seconds in zip(tasks, [9.0, 1.0, 5.0, 2.0], strict=True):
        history = task.folder / "history.csv"
        write_table(history, read_table(history) | {"seconds": np.full(2, seconds)})
    longer = scan_points({"lattice": ["2x2x2x2", "2x2x2x4"], "mu": [0, 1]}, SMALL | {"trajectories": 5})
    assert [longer.index(task.parameters) for task in costliest_first(plan(longer, tmp_path))] == [0, 2, 3, 1]


@pytest.mark.parametrize(
    "lists", [{"csw": [0, 1]}, {"stout_steps": [0, 1, 2]}, {"gauge_action": ["wilson", "iwasaki"]}]
)
def test_improved_actions_start_first(tmp_path, lists):
    points = scan_points(lists, SMALL)
    assert [task.parameters for task in costliest_first(plan(points, tmp_path))] == points[::-1]


def test_a_point_that_is_named_twice_is_one_chain():
    assert len(scan_points({"mu": [0, -0.0, 1, 1.0], "lattice": ["2x2x2x4", [2, 2, 2, 4]]}, {})) == 2


def test_groups_must_divide_the_ranks():
    with pytest.raises(InputError, match="possible values: 1, 2, 3, 6"):
        check_group_size(4, 6)
