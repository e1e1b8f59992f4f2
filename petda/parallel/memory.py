"""Refusing work that cannot fit in memory, before it starts."""

import contextlib
import os
from pathlib import Path

from mpi4py import MPI

from petda.errors import InputError
from petda.parallel.collective import together

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def host_memory() -> int:
    """This host's memory in bytes, or its container's if that is less."""
    limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for name in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limit = min(limit, int(Path(name).read_text()))
    return limit


def require_memory(comm: MPI.Comm, doubles: float, what: str, remedy: str) -> None:
    """`doubles` is what this rank needs; the ranks of one host share its memory. Collective."""
    host = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = 8 * host.allreduce(float(doubles))
    host.Free()
    with together(comm):
        if needed > (available := host_memory()):
            raise InputError(
                f"{what} needs about {needed / 1e9:,.1f} GB on a host that has {available / 1e9:,.1f} GB. {remedy}"
            )
