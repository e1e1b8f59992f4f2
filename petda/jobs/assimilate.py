"""Finding the analysis, and writing what was asked for."""

import shlex
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from petda import __version__
from petda.io.analysis import Description, fit_variables
from petda.jobs import outputs, start, twin
from petda.jobs.inputs import Inputs, load
from petda.jobs.session import Session
from petda.jobs.spelling import check_spelling, note_unread
from petda.options import Option, names_in
from petda.parallel.collective import on_root
from petda.parallel.layout import Layout
from petda.pc import OPTIONS as PC_OPTIONS
from petda.problem import Problem
from petda.solve import grow
from petda.solve.fit import Fit
from petda.solve.outer import OuterLoop

_FILES = [outputs.OUTPUT, outputs.SUMMARY, outputs.PLOT]
OPTIONS: dict[str, list[Option[Any]]] = {**start.OPTIONS, **PC_OPTIONS, "Output": list(_FILES)}
_TOLERANCE = 1e-14


@dataclass
class Outcome:
    """`analysis` is this rank's part. `failed` means that it neither converged nor met a limit of the user's."""

    layout: Layout
    analysis: np.ndarray
    summary: dict[str, Any]
    about: Description | None
    failed: bool
    written: list[Path]


def run(session: Session, problem: Problem, describe: bool = False) -> Outcome:
    """Collective. With `describe`, the outcome has all that an analysis file would."""
    settings, started = session.settings, time.perf_counter()
    with (
        start.Start(session, load(session, problem)) as begun,
        OuterLoop(begun.formulation, settings, _TOLERANCE) as outer,
    ):
        outer.configure()
        check_spelling(session, names_in(OPTIONS), [grow.PREFIX])
        outputs.check(session, begun.inputs, _FILES)
        outputs.write_twin(session, begun.inputs)
        _watch(session, outer)
        control = begun.first_guess()
        guessed = time.perf_counter()
        outer.solve(control)
        formulation = begun.formulation
        fit = Fit.of(formulation, formulation.space.read(control))
        analysis = formulation.trajectory(formulation.space.read(control)).copy()
        note_unread(session)
        summary = _summarise(session, begun.inputs, outer, fit)
        summary["seconds"] = {"first_guess": guessed - started, "total": time.perf_counter() - started}
        failed = not (outer.converged or outer.stopped_at_users_limit)
    return _finish(session, begun.inputs, analysis, fit, summary, failed, describe)


def _watch(session: Session, outer: OuterLoop) -> None:
    def show(iteration: int) -> None:
        if iteration % 16 == 0:
            session.progress(f"outer loop {len(outer.records)}: J = {outer.cost:.9g}, inner iteration {iteration}")

    outer.inner.record_costs()
    outer.inner.on_iteration = show


def _summarise(session: Session, inputs: Inputs, outer: OuterLoop, fit: Fit) -> dict[str, Any]:
    window, inner = inputs.window, outer.inner
    warnings = []
    if not len(window.observations):
        warnings.append("no observation is usable, so the analysis is the background's forecast.")
    if not (outer.converged or outer.stopped_at_users_limit):
        warnings.append(f"the solve did not converge: {outer.why_stopped()}. The analysis is the best one found.")
    # Short of the minimum, a high cost says nothing about the fit.
    if (outer.converged or len(outer.records) > 1) and (poor_fit := fit.warning()):
        warnings.append(poor_fit if outer.converged else f"{poor_fit} The solve also stopped early.")
    counts = window.counts
    return {
        "format": outputs.SUMMARY_FORMAT,
        "version": __version__,
        "converged": outer.converged,
        "cost": fit.cost,
        "ranks": session.comm.size,
        "model": window.model.name,
        "model_size": window.layout.n,
        "window_steps": window.layout.steps - 1,
        "formulation": outer.formulation.name,
        "preconditioner": inner.describe(),
        "preconditioner_chosen_because": inner.reason_for_choice,
        "cost_terms": fit.terms,
        "fit_ratio": fit.ratio,
        "observations_used": len(window.observations),
        "observations_skipped": inputs.skipped,
        "outer": [
            {
                "inner_costs": record.costs,
                "iterations": record.iterations,
                "condition": record.condition,
                "setup_seconds": record.setup_seconds,
                "inner_seconds": record.inner_seconds,
            }
            for record in outer.records
        ],
        "model_steps": {"nonlinear": counts.nonlinear, "tangent": counts.tangent, "adjoint": counts.adjoint},
        "warnings": warnings,
        "notices": session.notices + (inner.preconditioner.notices if inner.preconditioner else []),
    }


def _finish(
    session: Session,
    inputs: Inputs,
    analysis: np.ndarray,
    fit: Fit,
    summary: dict[str, Any],
    failed: bool,
    describe: bool,
) -> Outcome:
    window, layout = inputs.window, inputs.window.layout
    output, plot = session.settings.get(outputs.OUTPUT), session.settings.get(outputs.PLOT)
    about = None
    if describe or output or plot or inputs.truth is not None:
        forecast = np.empty(layout.shape)
        window.forecast_from(window.background, forecast)
        if inputs.truth is not None:
            summary["rmse"] = {
                "analysis": twin.rmse(layout, analysis, inputs.truth),
                "forecast": twin.rmse(layout, forecast, inputs.truth),
            }
        before, after = (layout.joined(window.H @ x.ravel()) for x in (forecast, analysis))
        attributes = {"options": _options_text(session), "cost": fit.cost, "converged": int(summary["converged"])}
        about = Description(
            layout.steps,
            window.grid,
            inputs.clock,
            fit_variables(window.observations, window.grid, before, after),
            attributes,
        )
        if output:
            outputs.write_trajectory(output, about, layout, analysis)
    outputs.write_summary(session, summary)
    if plot and about:
        from petda.diagnostics.analysis_plot import Thumbnail, draw

        picture = Thumbnail.of(layout, window.grid, analysis, inputs.truth)
        on_root(session.comm, lambda: draw(plot, picture, about, fit, summary))
    written = [path for option in _FILES if (path := session.settings.get(option))]
    return Outcome(layout, analysis, summary, about, failed, written)


def _options_text(session: Session) -> str:
    words = (word for name in sorted(session.given) for word in (f"-{name}", session.settings.text(name)) if word)
    return shlex.join(words)
