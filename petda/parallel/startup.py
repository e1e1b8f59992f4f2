"""Starting MPI and PETSc. Importing this module starts neither."""

import os
import sys

from petda.errors import InputError


def one_thread_per_rank() -> None:
    """Takes effect only before NumPy is imported."""
    for name in "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS":
        os.environ.setdefault(name, "1")


def start_mpi() -> int:
    """Start MPI, and give this process's rank."""
    # Without this, Open MPI starts a helper daemon even for one process.
    os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    from mpi4py import MPI

    return MPI.COMM_WORLD.rank


def start_petsc(arguments: list[str] | None = None) -> None:
    """Start PETSc with these command-line arguments, unless the calling program already has."""
    start_mpi()
    import numpy as np
    import petsc4py

    if "petsc4py.PETSc" not in sys.modules:
        petsc4py.init(["petda", *(arguments or [])])
    from petsc4py import PETSc

    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            f"this PETSc computes in {np.dtype(PETSc.ScalarType).name}. petda needs a real, double-precision build."
        )
