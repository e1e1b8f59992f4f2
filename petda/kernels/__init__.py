"""Compiled inner loops. Nothing here knows about PETSc, MPI or options."""

import importlib
import pkgutil


def compile_all() -> None:
    """Fill Numba's disk cache, so that no run has to compile."""
    modules = {info.name: importlib.import_module(f"{__name__}.{info.name}") for info in pkgutil.iter_modules(__path__)}
    for compile_kernel in modules["simd"].KERNELS:
        compile_kernel()
