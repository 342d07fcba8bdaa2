"""Ranks on two hosts that share nothing but a TCP link and the files. The hosts are network namespaces."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from support.programs import ROOT, command, execute, launcher, run_program
from support.runs import SMALL, options, results

OPEN_MPI = ROOT / "build" / "openmpi"


@pytest.fixture(params=["the installed MPI", "Open MPI"])
def across(request):
    """A function that runs a command with `per_host` ranks on each host, and returns its output."""
    if os.geteuid() or not shutil.which("ip"):
        pytest.skip("network namespaces need root and iproute2")
    if subprocess.run(["unshare", "--net", "--mount", "--uts", "--ipc", "true"], capture_output=True).returncode:
        pytest.skip("this root may not create namespaces")
    variables = {"MPIRUN": launcher(2)[0]}
    if request.param == "Open MPI":
        if not (OPEN_MPI / "bin" / "mpirun").exists():
            pytest.skip("`make open-mpi` installs the second MPI")
        variables = {
            "MPIRUN": str(OPEN_MPI / "bin" / "mpirun"),
            "MPI4PY_LIBMPI": str(OPEN_MPI / "lib" / "libmpi.so.40"),
        }

    def run(words, per_host=1):
        script = [ROOT / "tests" / "support" / "two_hosts.sh", *words]
        done = execute(script, PER_HOST=str(per_host), OMPI_MCA_oob_tcp_if_include="eth0", **variables)
        assert request.param != "Open MPI" or "Open MPI" in done.stdout
        return done.stdout, int(re.search(r"nodea sent (\d+) bytes", done.stderr)[1])

    return run


def test_a_reproducible_chain_resumes_across_hosts_and_equals_that_on_one(across):
    chain = SMALL | {
        "steps": 1,
        "tau": 0.1,
        "thermalize": 0,
        "save_every": 1,
        "measure_every": 1,
        "sums": "reproducible",
    }
    run_program("hmc", *options(chain, trajectories=3), "--out", "one", ranks=2)
    _, sent = across(command("hmc", *options(chain, trajectories=1), "--out", "two"))
    assert sent > 200_000  # the halos went through the link
    across(command("hmc", *options(chain, trajectories=3), "--out", "two"))
    assert results(Path("two")) == results(Path("one"))


SOLVE = """
import numpy as np
from mpi4py import MPI
from denseqcd.lattice import GaugeField, Lattice, WilsonOperator
from denseqcd.solvers.linear.cg import ConjugateGradient

def solution(lattice, csw):
    solver = ConjugateGradient(WilsonOperator(GaugeField.hot(lattice, 1), 0.12, 0.3, csw=csw), schur=True)
    layout, x = solver.matrix.layout, solver.matrix.zeros("all")
    source = np.sin(lattice.site_numbers[..., None] + np.arange(24.0))
    x[layout.parts["even"]] = solver.solve(layout.pack(source, "even"), 0.0, 1e-11)
    return lattice.gather(layout.unpack(x))

for csw in (0, 1):  # with one message for both hops of the Schur complement, and with two
    lattice = Lattice("4x4x4x8", grid=(MPI.COMM_WORLD.size // 2, 1, 1, 2))
    x, serial = solution(lattice, csw), solution(Lattice("4x4x4x8", MPI.COMM_SELF), csw)
    assert np.abs(x - serial).max() < 1e-9 < np.abs(serial).max()
if lattice.comm.rank == 0:
    print(MPI.Get_library_version(), "solved")
"""


@pytest.mark.parametrize("per_host", [1, 2])
def test_a_solve_that_overlaps_with_its_messages_and_sums_is_the_serial_one(across, per_host):
    output, sent = across([sys.executable, "-m", "mpi4py", "-c", SOLVE], per_host)
    assert "solved" in output
    assert sent > 200_000


# Rank 0 stays outside MPI until the other ranks have done all other tasks.
BUSY_ROOT = """
import time
from pathlib import Path
from mpi4py import MPI
from denseqcd.lattice.runtime.sharing import TaskPool

heard = []
with TaskPool(MPI.COMM_WORLD, 12, heard.append) as pool:
    for number in pool:
        end = time.monotonic() + 60
        while number == 0 and len(list(Path().glob("done*"))) < 11:
            assert time.monotonic() < end, "the other ranks wait for rank 0"
            time.sleep(0.01)
        Path(f"done{number}").touch(exist_ok=False)
        pool.send(number)
if heard:
    print(MPI.Get_library_version(), sorted(heard))
"""


def test_ranks_of_the_other_host_get_tasks_while_rank_0_computes(across):
    assert str(list(range(12))) in across([sys.executable, "-c", BUSY_ROOT], per_host=2)[0]
