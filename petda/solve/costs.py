"""The quadratic cost at each iterate of a Krylov method, without a model run or a reduction."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from petda.formulations.base import Formulation
from petda.options import Settings
from petda.parallel.collective import Owner


class CostRecorder(Owner):
    """The cost at δx, with residual r and right-hand side g, is J − ½ δxᵀ(g + r).

    That takes several passes over the vectors, which would slow unpreconditioned CG by a tenth. But
    there the monitor gets β = rᵀr, and a step along p lowers the cost by β² / (2 pᵀAp).
    Either way each rank keeps its own share, and the shares are added up at the end.
    """

    def __init__(self, formulation: Formulation, settings: Settings) -> None:
        self._space = formulation.space
        self._hessian = formulation.hessian
        self._context = formulation.hessian.getPythonContext()
        self._settings = settings

    def begin(self, ksp: PETSc.KSP) -> None:
        self._shares: list[float] = []
        self._norms: list[float] = []
        self._from_coefficients = (
            ksp.getType() == "cg"
            and ksp.getNormType() == PETSc.KSP.NormType.NATURAL
            and not ksp.getInitialGuessNonzero()
            and self._settings.text("ksp_cg_single_reduction") is None
        )

    def observe(self, ksp: PETSc.KSP, norm: float) -> None:
        """Call once for each iteration, from 0, after all other monitors."""
        if self._from_coefficients:
            self._norms.append(norm)
            self._context.curvature_listener = self._shares.append
            return
        step = (ksp.getSolution() if ksp.getType() == "cg" else ksp.buildSolution(self._step)).array_r
        ksp.buildResidual(self._residual)
        self._shares.append(0.5 * (step @ ksp.getRhs().array_r + step @ self._residual.array_r))

    def decreases(self, ksp: PETSc.KSP) -> np.ndarray:
        """How far below J each iterate lay. Collective."""
        self._context.curvature_listener = None
        if not (self._shares or self._norms):  # -ksp_type preonly
            step, product = ksp.getSolution(), self._residual
            self._hessian.mult(step, product)
            self._shares = [0.0, step.array_r @ (ksp.getRhs().array_r - 0.5 * product.array_r)]
        sums = self._space.comm.allreduce(np.array(self._shares))
        if not self._from_coefficients:
            return sums
        beta = np.array(self._norms[:-1]) ** 2
        return np.concatenate([[0.0], np.cumsum(0.5 * beta * (beta / sums[: len(beta)]))])

    @cached_property
    def _residual(self) -> PETSc.Vec:
        return self.own(self._space.vector())

    @cached_property
    def _step(self) -> PETSc.Vec:
        return self.own(self._space.vector())
