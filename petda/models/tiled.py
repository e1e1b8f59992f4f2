"""Models on a periodic line whose step is local, run by the compiled tile drivers."""

import math
from types import ModuleType

import numpy as np

from petda.kernels.simd import LANES
from petda.kernels.stepping import FUSED_HALF_WIDTH, model_term, run_steps
from petda.kernels.tiles import LENGTH, WORKSPACE, allocate
from petda.models.base import Linearisation, Model

# About 8 MB, a rank's share of a usual last-level cache.
_MOST_TILES_KEPT = 110


class TiledModel(Model):
    """`passes` has the tile passes `prepare`, `step`, `tangent` and `adjoint`, and their `REACH`."""

    def __init__(self, size: int, passes: ModuleType, parameters: list[float]) -> None:
        self.size = size
        self.parameters = np.array(parameters, dtype=float)
        self.reach: tuple[int, int] = passes.REACH
        self.addresses: dict[str, int] = {
            name: getattr(passes, name)().address for name in ("prepare", "step", "tangent", "adjoint")
        }

    def accumulate(self, name: str, x: np.ndarray, v: np.ndarray, out: np.ndarray, scale: float) -> None:
        passes = self.addresses["prepare"], self.addresses[name]
        run_steps(passes, self.parameters, sum(self.reach), x, v, out, scale, name == "adjoint", WORKSPACE)

    def advance(self, x: np.ndarray, out: np.ndarray, first_step: int, add: bool = False) -> None:
        if not add:
            out[...] = 0.0
        self.accumulate("step", x, x[None], out[None], 1.0)

    def fuses(self, taps: np.ndarray) -> bool:
        return len(taps) <= FUSED_HALF_WIDTH + 1

    def linearise(self, x: np.ndarray, first_step: int) -> Linearisation:
        return _TiledLinearisation(self, x)


class _TiledLinearisation(Linearisation):
    """Recomputing the stages costs less than reading them from memory, but more than from the cache."""

    def __init__(self, model: TiledModel, x: np.ndarray) -> None:
        self._model = model
        self._x = x
        self._carry = np.empty(model.size)
        self._kept: np.ndarray | None = None
        self._taps = np.zeros(FUSED_HALF_WIDTH + 1)
        self._passes = tuple(model.addresses[name] for name in ("prepare", "tangent", "adjoint"))

    def tangent(self, dx: np.ndarray, out: np.ndarray, scale: float = 1.0, start: int = 0) -> None:
        self._model.accumulate("tangent", self._x[start:], dx, out, scale)

    def adjoint(self, dy: np.ndarray, out: np.ndarray, scale: float = 1.0, start: int = 0) -> None:
        self._model.accumulate("adjoint", self._x[start:], dy, out, scale)

    def fused_model_term(
        self, taps: np.ndarray, before: np.ndarray, v: np.ndarray, after: np.ndarray, out: np.ndarray
    ) -> float:
        self._taps[len(taps) :] = 0.0
        self._taps[: len(taps)] = taps
        model, prepared = self._model, self._kept is not None and len(self._kept) > 0
        if self._kept is None:
            tiles = math.ceil((len(before) + len(v)) / LANES) * math.ceil(model.size / LENGTH)
            self._kept = allocate(tiles if tiles <= _MOST_TILES_KEPT else 0, 4)
        return model_term(
            self._passes, model.parameters, model.reach, self._taps, self._x,
            before, v, after, out, self._carry, self._kept, prepared, WORKSPACE,
        )  # fmt: skip
