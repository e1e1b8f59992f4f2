"""What petsc4py lacks, or does differently, between the releases that petda supports (3.18 on)."""

import ctypes
import os

import numpy as np
from petsc4py import PETSc

# The extension module links to libpetsc, so it resolves PETSc's symbols.
_library = ctypes.CDLL(PETSc.__file__)


def _call(name: str, *arguments: object) -> None:
    if code := getattr(_library, name)(*arguments):
        raise PETSc.Error(code)


def option_text(name: str) -> str | None:
    """An option's whole text, "" if it has none. `Options.getString` cuts long values short."""
    value, found = ctypes.c_char_p(), ctypes.c_int(0)
    _call("PetscOptionsFindPair", None, None, os.fsencode(f"-{name}"), ctypes.byref(value), ctypes.byref(found))
    return os.fsdecode(value.value or b"") if found.value else None


def unread_options() -> list[str]:
    """The names of the options that nothing has read yet."""
    count = np.ctypeslib.as_ctypes_type(PETSc.IntType)()
    names, values = ctypes.POINTER(ctypes.c_char_p)(), ctypes.POINTER(ctypes.c_char_p)()
    arguments = None, ctypes.byref(count), ctypes.byref(names), ctypes.byref(values)
    _call("PetscOptionsLeftGet", *arguments)
    unread = [os.fsdecode(names[k]).lower() for k in range(count.value)]
    _call("PetscOptionsLeftRestore", *arguments)
    return unread


def line_search_defaults() -> dict[str, str]:
    """Before 3.24, the line search caps a step's norm at 1e8, whatever the state's units."""
    return {"snes_linesearch_maxstep": "1e300"} if PETSc.Sys.getVersion() < (3, 24) else {}


def reason_name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if name.isupper() and value == code), str(code))


def explain(error: PETSc.Error) -> str:
    """PETSc's own message, without its stack."""
    lines = [line.partition("] ")[2].strip() for line in str(error).splitlines()]
    return ". ".join(line.rstrip(".") for line in lines if line and "() at " not in line) or str(error)
