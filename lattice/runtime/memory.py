"""Refuse work that cannot fit in memory, before anything is allocated.

The limits are the node's memory, those of the cgroups that a batch system or a container sets, and the process's
own (`ulimit -v`). What other programs use at the moment does not count, so the same job gets the same answer.
psutil knows neither cgroups nor, on Linux, the peak of a process, and is not worth loading on every rank for the rest.
"""

import os
import resource
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path, PurePosixPath

from mpi4py import MPI

from .errors import InputError

_PROCESS = Path("/proc/self")


def size_text(size: float) -> str:
    """`1.5 GB`."""
    units = ["bytes", "kB", "MB", "GB", "TB", "PB", "EB"]
    while size >= 999.5 and len(units) > 1:
        size, units = size / 1000, units[1:]
    return f"{size:.3g} {units[0]}"


def _cgroup_files() -> list[Path]:
    """The files with the limits of this process's cgroup and those above it, in both versions of cgroups."""
    groups: dict[str, PurePosixPath] = {}
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(group))
    files = []
    for line in (_PROCESS / "mountinfo").read_text().splitlines():
        mount, _, system = line.partition(" - ")
        root, point = mount.split()[3:5]
        if system.startswith("cgroup2 ") and "" in groups:
            own, name = groups[""], "memory.max"
        elif system.startswith("cgroup ") and "memory" in system.split()[-1].split(",") and "memory" in groups:
            own, name = groups["memory"], "memory.limit_in_bytes"
        else:
            continue
        if own.is_relative_to(root):
            inner = own.relative_to(root)
            files += [Path(point, folder, name) for folder in (inner, *inner.parents)]
    return files


def _limits() -> dict[tuple[str, str], int]:
    """Bytes by (description, identity). The ranks of a node that name the same key share that memory."""
    limits = {("the node has", ""): os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")}
    with suppress(OSError, ValueError):  # not Linux
        for path in _cgroup_files():
            with suppress(OSError, ValueError):  # no such file, or "max"
                limits["the job's memory limit (its cgroup) is", str(path)] = int(path.read_text())
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        limits["the limit of a process (ulimit -v) is", str(os.getpid())] = address_space
    return limits


def available_memory() -> int:
    """The bytes that this process could have if it were alone on its node."""
    return min(_limits().values())


def memory_share() -> float:
    """The bytes that this process can count on, even if its node is full of ranks. It does not communicate."""
    return available_memory() / min(MPI.COMM_WORLD.size, os.cpu_count() or 1)


def peak_memory() -> int:
    """The most bytes that this process has held so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def require_memory(comm: MPI.Intracomm, bytes_a_rank: float, what: str) -> None:
    """Raise `InputError` on all ranks if those of any node together need more than they may have. Collective."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    assert isinstance(node, MPI.Intracomm)
    limits = _limits()
    needed: Counter[tuple[str, str]] = Counter()
    sharers: Counter[tuple[str, str]] = Counter()
    for keys, size in node.allgather((list(limits), int(bytes_a_rank))):
        needed.update(dict.fromkeys(keys, size))
        sharers.update(keys)
    node.Free()
    key = max(limits, key=lambda key: needed[key] / max(limits[key], 1))
    message = ""
    if needed[key] > limits[key]:
        ranks = f"{sharers[key]} rank{'s' * (sharers[key] > 1)}"
        message = (
            f"{what} needs about {size_text(needed[key])} of memory for the {ranks} on {MPI.Get_processor_name()}, "
            f"but {key[0]} {size_text(limits[key])}; use more nodes or a smaller lattice"
        )
    if message := comm.allreduce(message, MPI.MAX):
        raise InputError(message)
