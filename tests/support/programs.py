"""Run the programs as a user does, with or without a launcher."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]

# Ranks talk through shared memory and loopback only, and may outnumber the cores.
MPI_ENVIRONMENT = {
    "UCX_TLS": "self,sm",
    "HYDRA_IFACE": "lo",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_orte_execute_quiet": "1",  # no banner of its own after a non-zero status
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}


def launcher(ranks):
    """The words that start `ranks` processes; none for one. MPIEXEC names another launcher."""
    if ranks == 1:
        return []
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return [os.environ.get("MPIEXEC") or shutil.which("mpiexec", path=search), "-n", str(ranks)]


def command(program, *words, ranks=1):
    """The command line of drivers/PROGRAM.py."""
    return [*launcher(ranks), sys.executable, str(ROOT / "drivers" / f"{program}.py"), *map(str, words)]


def environment(**extra):
    """The environment for a child, without what this process's own MPI start-up has added."""
    return {**os.environ, **MPI_ENVIRONMENT, **extra}


def execute(words, status=0, cwd=None, timeout=240, **variables):
    """Run a command, check its exit status (None: any), and return the finished process."""
    process = subprocess.Popen(
        words,
        cwd=cwd,
        env=environment(**variables),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        out, err = process.communicate(timeout=timeout)
    except BaseException:
        process.terminate()  # a launcher passes this on to its ranks, which a kill would leave behind
        try:
            process.wait(10)
        finally:
            process.kill()
        raise
    assert status is None or process.returncode == status, f"exit {process.returncode}\n{out}\n{err}"
    return subprocess.CompletedProcess(words, process.returncode, out, err)


def run_program(program, *words, ranks=1, **options):
    """Run drivers/PROGRAM.py on `ranks` ranks; the options are those of `execute`."""
    return execute(command(program, *words, ranks=ranks), **options)
