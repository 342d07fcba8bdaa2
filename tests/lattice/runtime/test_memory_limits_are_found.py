import resource
import tracemalloc

import pytest
from mpi4py import MPI

from denseqcd.lattice import InputError
from denseqcd.lattice.runtime import memory
from denseqcd.lattice.runtime.memory import available_memory, require_memory
from denseqcd.solvers import Chain, Parameters
from denseqcd.solvers.hmc.footprint import bytes_a_rank


def pretend(monkeypatch, folder, cgroup, mount, files):
    """A process with this /proc/self/cgroup, a file system of cgroups, and these limits in it."""
    (folder / "cgroup").write_text(cgroup)
    (folder / "mountinfo").write_text(
        f"22 1 8:1 / / rw - ext4 /dev/sda1 rw\n30 22 0:26 {mount.format(folder / 'fs')}\n"
    )
    for name, text in files.items():
        (folder / "fs" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "fs" / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_PROCESS", folder)


@pytest.mark.parametrize(
    ("cgroup", "mount", "files"),
    [
        (
            "0::/slurm/job_5/task_0\n",
            "/ {} rw shared:4 - cgroup2 cgroup2 rw",
            {"slurm/job_5/task_0/memory.max": "max", "slurm/job_5/memory.max": 5000, "slurm/job_6/memory.max": 1},
        ),
        (
            "5:cpu,cpuacct:/\n4:memory:/pbs/7\n0::/\n",
            "/ {} rw - cgroup cgroup rw,memory",
            {"pbs/7/memory.limit_in_bytes": 5000, "memory.limit_in_bytes": 9223372036854771712},
        ),
        ("4:memory:/docker/abc\n", "/docker/abc {} ro - cgroup cgroup rw,memory", {"memory.limit_in_bytes": 5000}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_the_tightest_cgroup_counts(tmp_path, monkeypatch, cgroup, mount, files):
    pretend(monkeypatch, tmp_path, cgroup, mount, files)
    assert available_memory() == 5000
    require_memory(MPI.COMM_SELF, 5000, "it")
    with pytest.raises(InputError, match=r"it needs about 6 kB .* cgroup\) is 5 kB"):
        require_memory(MPI.COMM_SELF, 6000, "it")


def test_without_proc_the_node_and_the_process_still_have_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    with pytest.raises(InputError, match="but the node has"):
        require_memory(MPI.COMM_SELF, 1e17, "it")
    monkeypatch.setattr(resource, "getrlimit", lambda _: (10**6, 10**6))
    with pytest.raises(InputError, match=r"\(ulimit -v\) is 1 MB"):
        require_memory(MPI.COMM_SELF, 2e6, "it")


@pytest.mark.mpi(min_size=2)
def test_ranks_share_their_jobs_limit_but_not_their_tasks(tmp_path, monkeypatch):
    world = MPI.COMM_WORLD
    job = world.bcast(tmp_path)
    (job / str(world.rank)).mkdir()
    mount = f"/ {job / '0' / 'fs'} rw - cgroup2 cgroup2 rw"
    files = {f"job/task_{rank}/memory.max": 1000 for rank in range(world.size)} | {"job/memory.max": 900 * world.size}
    pretend(monkeypatch, job / str(world.rank), f"0::/job/task_{world.rank}\n", mount, files)
    world.Barrier()
    require_memory(world, 900, "it")
    with pytest.raises(InputError, match=f"for the {world.size} ranks on"):
        require_memory(world, 950, "it")
    with pytest.raises(InputError, match="for the 1 rank on"):
        require_memory(world, 1100 * (world.rank == 1), "it")


def traced_peak(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_chain_that_cannot_fit_is_refused_before_it_allocates_or_writes(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_limits", lambda: {("the node has", ""): 10**9})

    def refused():
        with pytest.raises(InputError, match=r"a chain on 32x32x32x32 needs about .* GB .* the node has 1 GB"):
            Chain(Parameters(lattice="32x32x32x32"), tmp_path / "run")

    assert traced_peak(refused) < 1e6
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, {"kappa": 0}, {"kappa": 0, "gauge_action": "iwasaki"}, {"pion_source": 0.1}])
def test_the_estimate_is_near_what_a_chain_takes(tmp_path, changes):
    values = {"kappa": 0.1, "thermalize": 0, "trajectories": 1, "tau": 0.1, "save_every": 1} | changes
    parameters = Parameters(lattice="8x8x8x16", **values)
    estimate = bytes_a_rank(parameters, (1, 1, 1, 1)) - bytes_a_rank(Parameters(lattice="2x2x2x2"), (1, 1, 1, 1))
    assert 0.6 < traced_peak(lambda: Chain(parameters, tmp_path).run()) / estimate < 1.1
