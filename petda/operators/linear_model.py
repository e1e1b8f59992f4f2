"""Products and solves with L, where (Lv)₀ = v₀ and (Lv)_{i+1} = v_{i+1} − M_i v_i."""

import math

import numpy as np
from mpi4py import MPI

from petda.models.base import Linearisation
from petda.operators.shell import event
from petda.operators.window import StepCounts, Window
from petda.parallel.layout import Layout


class Bidiagonal:
    """L for the M_i in `steps`: those from the step before this rank's first up to its last.

    All methods are collective, and act on blocks.
    """

    steps: Linearisation

    def __init__(self, layout: Layout, counts: StepCounts) -> None:
        self.layout = layout
        self._counts = counts
        self._own = int(layout.has_previous)  # Where this rank's first state is among the M_i.

    def count(self, kind: str, columns: int, sweep: bool = False) -> None:
        self._counts.add(kind, self.layout.steps - 1, columns, sweep)

    def apply(self, v: np.ndarray, out: np.ndarray) -> None:
        before = self.layout.state_before(v)
        out[...] = v
        self.steps.tangent(before, out[:, :1], -1.0)
        self.steps.tangent(v[:, :-1], out[:, 1:], -1.0, self._own)
        self.count("tangent", len(v))

    def apply_transposed(self, v: np.ndarray, out: np.ndarray) -> None:
        after = self.layout.state_after(v)
        out[...] = v
        self.steps.adjoint(v[:, 1:], out[:, :-1], -1.0, self._own)
        self.steps.adjoint(after, out[:, -1:], -1.0, self._own + self.layout.count - 1)
        self.count("adjoint", len(v))

    def groups(self, columns: int) -> list[slice]:
        """The columns in the groups that follow each other from rank to rank.

        A group shares the model's stages, which cost about half a column, while the pipeline takes
        one group per rank to fill. This size balances the two.
        """
        waiting = min(self.layout.comm.size, self.layout.steps) - 1
        size = max(1, round(math.sqrt(columns / (2 * waiting))) if waiting else columns)
        return [slice(c, c + size) for c in range(0, columns, size)]

    def sweep(self, v: np.ndarray) -> None:
        """v = L⁻¹ v."""
        layout, sent = self.layout, []
        with event("Sweep"):
            for group in self.groups(len(v)):
                block = v[group]
                if layout.has_previous:
                    before = np.empty((len(block), 1, layout.n))
                    layout.receive_from_previous(before)
                    self.steps.tangent(before, block[:, :1])
                self.steps.tangent(block[:, :-1], block[:, 1:], 1.0, self._own)
                if layout.has_next:
                    sent.append(layout.send_forward(block[:, -1].copy()))
            MPI.Request.Waitall(sent)
        self.count("tangent", len(v), sweep=True)

    def sweep_transposed(self, v: np.ndarray) -> None:
        """v = L⁻ᵀ v."""
        layout, sent = self.layout, []
        with event("SweepT"):
            for group in self.groups(len(v)):
                block = v[group]
                if layout.has_next:
                    after = np.empty((len(block), 1, layout.n))
                    layout.receive_from_next(after)
                    self.steps.adjoint(after, block[:, -1:], 1.0, self._own + layout.count - 1)
                self.steps.adjoint(block[:, 1:], block[:, :-1], 1.0, self._own)
                if layout.has_previous:
                    sent.append(layout.send_backward(block[:, 0].copy()))
            MPI.Request.Waitall(sent)
        self.count("adjoint", len(v), sweep=True)

    def solve(self, v: np.ndarray, out: np.ndarray) -> None:
        out[...] = v
        self.sweep(out)

    def solve_transposed(self, v: np.ndarray, out: np.ndarray) -> None:
        out[...] = v
        self.sweep_transposed(out)


class LinearModel(Bidiagonal):
    """L along a trajectory of the window's model."""

    def __init__(self, window: Window) -> None:
        super().__init__(window.layout, window.counts)
        self._window = window
        self._states = np.empty((self._own + self.layout.count, self.layout.n))

    def linearise(self, x: np.ndarray) -> None:
        layout, window = self.layout, self._window
        with event("Linearise"):
            self._states[: self._own] = layout.state_before(x[None])[0]
            self._states[self._own :] = x
            starts = self._states if layout.has_next else self._states[:-1]
            self.steps = window.model.linearise(starts, window.first_step + layout.first - self._own)
