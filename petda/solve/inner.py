"""The inner loop: PETSc's KSP on the Gauss–Newton system, with a record of its quadratic cost."""

import importlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from petsc4py import PETSc

from petda.errors import InputError, suggestion
from petda.formulations.base import Formulation
from petda.options import Settings
from petda.parallel.collective import Owner, together
from petda.parallel.database import defaults, overriding, petsc_errors_as_input
from petda.pc import PRECONDITIONERS, Preconditioner
from petda.pc.default import choose
from petda.solve.costs import CostRecorder

# Large residuals on the way are normal for CG on a chaotic model, and no sign of divergence.
_DEFAULTS = {"ksp_type": "cg", "ksp_rtol": "1e-6", "ksp_atol": "0", "ksp_divtol": "1e300", "ksp_converged_maxits": "1"}
# PETSc's preconditioners that need no matrix entries.
_MATRIX_FREE = ("none", "python", "ksp", "composite")


@dataclass
class InnerRecord:
    """One inner loop. `costs` and `seconds` start at iteration 0; they and `condition` are kept only on request."""

    setup_seconds: float
    inner_seconds: float = 0.0
    iterations: int = 0
    solved: bool = False
    decrease: float = 0.0
    condition: float | None = None
    costs: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)


def _check_users_class(prefix: str, name: str | None) -> None:
    if not name:
        raise InputError(f"-{prefix}pc_type python needs -{prefix}pc_python_type module.Class.")
    module, dot, attribute = name.rpartition(".")
    try:
        if ":" in name:  # PETSc's other form, file.py:Class
            Path(name.rpartition(":")[0]).stat()
        else:
            getattr(importlib.import_module(module if dot else name), attribute if dot else "create")
    except (ImportError, AttributeError, OSError, ValueError) as error:
        raise InputError(f"cannot load -{prefix}pc_python_type {name}: {error}. Give it as module.Class.") from None


def known_types() -> list[str]:
    """Every `-pc_type` of petda's and of PETSc's."""
    return [*PRECONDITIONERS, *(name for key, name in vars(PETSc.PC.Type).items() if key.isupper())]


def suitable_preconditioners(formulation: Formulation) -> list[str]:
    return ["none", *(name for name, kind in PRECONDITIONERS.items() if kind.suits(formulation)), "python"]


class InnerLoop(Owner):
    """Configures a KSP from the options under `settings.prefix`. Call `begin`, solve, then `end`."""

    def __init__(self, ksp: PETSc.KSP, formulation: Formulation, settings: Settings) -> None:
        self.ksp = ksp
        self.formulation = formulation
        self.pc_type = settings.text("pc_type")
        self.preconditioner: Preconditioner | None = None
        self.reason_for_choice: str | None = None
        self.on_iteration: Callable[[int], None] | None = None
        self._settings = settings
        self._recorder: CostRecorder | None = None

    def configure(self, set_from_options: Callable[[], None]) -> None:
        """Read the options, through `set_from_options` of the KSP or of the solver that holds it."""
        prefix, name = self._settings.prefix, self.pc_type
        suitable = suitable_preconditioners(self.formulation)
        if name is not None and name not in (*suitable, *_MATRIX_FREE):
            raise InputError(f"-{prefix}pc_type {name} {self._objection(name)}. Use one of: {', '.join(suitable)}.")
        self.ksp.setOperators(self.formulation.hessian)
        ours = name is None or name in PRECONDITIONERS
        if ours:
            self._install(name or "none")
        elif name == "python":
            with together(self.formulation.space.comm):
                _check_users_class(prefix, self._settings.text("pc_python_type"))
        with (
            defaults(_DEFAULTS, prefix),
            overriding({f"{prefix}pc_type": None} if ours else {}),
            petsc_errors_as_input("the solver's options"),
        ):
            set_from_options()
        self._choose_norm()

    def _objection(self, name: str) -> str:
        if name in PRECONDITIONERS:
            return f"does not suit {self.formulation.label}"
        if name in known_types():
            return "needs the entries of the Hessian, which petda never forms"
        nearest = suggestion(name, [*PRECONDITIONERS, "none"])
        return "is unknown" + (f" (did you mean {nearest}?)" if nearest else "")

    def _install(self, name: str) -> None:
        pc = self.ksp.getPC()
        if name == "none":
            pc.setType(name)
            return
        self.preconditioner = PRECONDITIONERS[name](self.formulation, self._settings)
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(self.preconditioner)

    def _choose_norm(self) -> None:
        """The plain residual's norm, so that a tolerance means the same under every preconditioner."""
        if self.ksp.getType() == "cg" and self._settings.text("ksp_norm_type") is None:
            # Without a preconditioner the natural norm is that norm, and CG has it for free.
            plain = self.ksp.getPC().getType() == "none"
            self.ksp.setNormType(PETSc.KSP.NormType.NATURAL if plain else PETSc.KSP.NormType.UNPRECONDITIONED)

    def record_costs(self) -> None:
        self._recorder = self.own(CostRecorder(self.formulation, self._settings))
        self.ksp.setMonitor(self._monitor)

    def begin(self, cost: float, number: int) -> InnerRecord:
        """Set up inner loop `number` at the formulation's current linearisation, where J = `cost`. Collective."""
        started = time.perf_counter()
        if self.pc_type is None:
            self.pc_type, self.reason_for_choice = choose(self.formulation)
            self._install(self.pc_type)
            self._choose_norm()
        if self.preconditioner is not None:
            self.preconditioner.before_inner_loop(number)
        self.formulation.hessian.assemble()  # Tells the preconditioner that the matrix has changed.
        self.ksp.setOperators(self.formulation.hessian)
        self.ksp.setUp()
        if self._recorder is not None:
            self._recorder.begin(self.ksp)
        self._cost, self._started = cost, time.perf_counter()
        self._record = InnerRecord(self._started - started)
        return self._record

    def _monitor(self, ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        # A restarted method reports an iteration twice, and preonly reports both of its own at the end.
        if iteration < len(self._record.seconds) or ksp.getType() == "preonly":
            return
        assert self._recorder is not None
        self._recorder.observe(ksp, norm)
        self._record.seconds.append(time.perf_counter() - self._started)
        if self.on_iteration is not None:
            self.on_iteration(iteration)

    def end(self) -> None:
        """Complete the record that `begin` gave. Collective."""
        record, ksp = self._record, self.ksp
        record.inner_seconds = time.perf_counter() - self._started
        record.iterations = ksp.getIterationNumber()
        reasons = PETSc.KSP.ConvergedReason
        record.solved = ksp.getConvergedReason() > 0 and ksp.getConvergedReason() != reasons.CONVERGED_ITS
        record.decrease = 0.5 * ksp.getRhs().dot(ksp.getSolution())
        if self._recorder is not None:
            decreases, record.condition = self._recorder.finish(ksp)
            record.costs = (self._cost - decreases).tolist()
            record.seconds = [*(record.seconds or [0.0]), record.inner_seconds][: len(record.costs)]

    def describe(self) -> str:
        return self.preconditioner.describe() if self.preconditioner else self.pc_type or "none"
