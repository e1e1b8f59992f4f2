"""Errors and clean-up that keep the ranks in step."""

import contextlib
import sys
import traceback
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from mpi4py import MPI

from petda.errors import InputError

T = TypeVar("T")
R = TypeVar("R", bound="Owner")


@contextlib.contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank the first InputError that any meets. Collective; the body must not be."""
    message = None
    try:
        yield
    except InputError as error:
        message = str(error)
    for shared in comm.allgather(message):
        if shared is not None:
            raise InputError(shared) from None


def on_root(comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0, and give every rank its result or its InputError. Collective."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


# Set while a fault that other ranks know nothing of must end the job before any collective clean-up.
_guarded: list[MPI.Comm] = []


def _abort_on_fault(error: BaseException | None) -> None:
    if error is None or isinstance(error, InputError | GeneratorExit) or not _guarded or _guarded[-1].size == 1:
        return
    if not isinstance(error, KeyboardInterrupt):
        print(f"petda: rank {_guarded[-1].rank} failed, which ends all ranks:", file=sys.stderr)
        traceback.print_exception(error)
    sys.stdout.flush()
    sys.stderr.flush()
    _guarded[-1].Abort(1)


@contextlib.contextmanager
def ending_all_on_fault(comm: MPI.Comm) -> Iterator[None]:
    """An unexpected exception on one rank would leave the others waiting, so it aborts them."""
    _guarded.append(comm)
    try:
        yield
    except BaseException as error:
        _abort_on_fault(error)
        raise
    finally:
        _guarded.pop()


class Owner:
    """Destroys its PETSc objects on leaving `with`. The garbage collector would not do so collectively."""

    _owned: list[Any] | None = None

    def own(self, thing: T) -> T:
        if self._owned is None:
            self._owned = []
        self._owned.append(thing)
        return thing

    def destroy(self) -> None:
        """Collective."""
        while self._owned:
            self._owned.pop().destroy()

    def __enter__(self: R) -> R:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        _abort_on_fault(error)
        self.destroy()
