"""The picture of an analysis: the state in space and time, the fit, and the convergence."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from petda.diagnostics.fields import draw_field, thin
from petda.diagnostics.figure import figure
from petda.grids import Grid, Plane
from petda.io.analysis import Description
from petda.parallel.layout import Layout
from petda.solve.fit import Fit

_MOST_POINTS = 3000


@dataclass(frozen=True)
class Thumbnail:
    """The trajectory in small (on a grid, its last state), and one variable's whole series and truth."""

    field: np.ndarray
    series: np.ndarray
    true_series: np.ndarray | None

    @classmethod
    def of(cls, layout: Layout, grid: Grid, x: np.ndarray, truth: np.ndarray | None) -> "Thumbnail":
        """Collective."""
        field = layout.state(x, layout.steps - 1) if isinstance(grid, Plane) else thin(layout, x)
        return cls(
            field,
            layout.joined(x[:, 0]),
            None if truth is None else layout.joined(truth[:, 0]),
        )


def draw(path: Path, thumbnail: Thumbnail, about: Description, fit: Fit, summary: dict[str, Any]) -> None:
    observed = {name.removeprefix("obs_"): variable[1] for name, variable in about.variables.items()}
    with figure(path, 11, 7.5) as drawing:
        (field, series), (misfit, convergence) = drawing.subplots(2, 2)
        state = "" if summary["converged"] else " (not converged)"
        drawing.suptitle(f"{summary['model']}: J = {summary['cost']:.6g}{state}")
        draw_field(field, thumbnail.field, about.grid, about.steps)
        field.set_title("The analysis" + " at the last step" * isinstance(about.grid, Plane))
        _draw_series(series, thumbnail, observed, about.grid)
        _draw_misfit(misfit, observed, fit)
        _draw_convergence(convergence, summary)


def _draw_series(axes: Any, thumbnail: Thumbnail, observed: dict[str, np.ndarray], grid: Grid) -> None:
    marker = "o" if len(thumbnail.series) == 1 else None
    axes.plot(thumbnail.series, marker=marker, label="analysis")
    if thumbnail.true_series is not None:
        axes.plot(thumbnail.true_series, "k--", marker=marker, linewidth=1, label="truth")
    places = grid.locate(observed["lat"], observed["lon"]) if isinstance(grid, Plane) else observed["index"][:, None]
    near = np.flatnonzero((np.abs(places - grid.places(np.array([0]))) < 0.5).all(axis=1))
    near = near[:: len(near) // _MOST_POINTS + 1]
    if len(near):
        axes.plot(observed["step"][near], observed["value"][near], ".", color="C3", zorder=1.5, label="observations")
    axes.set(title="Variable 0", xlabel="step")
    axes.legend()


def _draw_misfit(axes: Any, observed: dict[str, np.ndarray], fit: Fit) -> None:
    axes.set(title="The fit to the observations", xlabel="step", ylabel="RMS misfit / σ")
    steps = np.flatnonzero(fit.observations)
    if not len(steps):
        return
    for name, label, colour in ("background", "background's forecast", "C1"), ("analysis", "analysis", "C0"):
        with np.errstate(over="ignore"):
            squares = np.bincount(observed["step"], ((observed["value"] - observed[name]) / observed["sigma"]) ** 2)
        axes.plot(steps, np.sqrt(squares[steps] / fit.observations[steps]), ".-", color=colour, label=label)
    axes.axhline(1, color="grey", linewidth=1)
    axes.set_yscale("log")
    axes.legend()


def _draw_convergence(axes: Any, summary: dict[str, Any]) -> None:
    axes.set(
        title="Convergence: each line is one inner loop", xlabel="inner iterations", ylabel="cost above the lowest"
    )
    curves = [np.array(loop["inner_costs"]) for loop in summary["outer"]]
    done = 0
    for costs in curves:
        # The distance to each loop's own last value shows its convergence, also when J barely changes.
        if (gap := costs - np.nanmin(costs)).max() > 0:
            axes.semilogy(done + np.arange(len(costs)), np.where(gap > 0, gap, np.nan), color="C0")
        done += len(costs) - 1
