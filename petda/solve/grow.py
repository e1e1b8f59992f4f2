"""A first guess from a growing window.

On a long window of a chaotic model, Gauss–Newton from the background's forecast ends in a wrong
minimum. So assimilate a few steps, lengthen the window with a forecast, and assimilate again. Only
a trailing stretch is solved again each time, which keeps the cost linear in the window's length.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from petda.formulations.state import State
from petda.operators.window import Window
from petda.parallel.collective import Owner
from petda.parallel.database import SETTINGS, defaults
from petda.parallel.layout import Layout
from petda.solve.fit import Fit
from petda.solve.outer import OuterLoop

PREFIX = "first_guess_"
_STRIDES_SOLVED = 4
_FIRST_STRIDE = 5
# A stride ends before the forecast's mean squared misfit passes this many observation variances,
_MISFIT_LIMIT = 4.0
# Each stretch is solved until the promised decrease is below this share of its cost.
_TOLERANCE = 1e-3
_DEFAULTS = {"snes_max_it": "10", "ksp_rtol": "1e-3", "ksp_max_it": "2000"}
# A small Q can hold the trajectory in a wrong minimum, from which a larger one lets it escape.
_INFLATIONS = (10.0, 100.0)

Progress = Callable[[str], None]


def check_options(window: Window) -> None:
    """Read the first guess's solver options before any work, so that bad ones are refused."""
    with State(_part(window, 0, 1, window.background)) as state, Owner() as owner:
        _solver(state, owner)


def grow(window: Window, x: np.ndarray, progress: Progress) -> None:
    """Write the first guess to x. Collective."""
    _grow_once(window, x, progress)
    if window.Q is None or _fit(window, x).suspect() is None:
        return
    best = _minimise(window, x)
    candidate = np.empty_like(x)
    for factor in _INFLATIONS:
        if best.suspect() is None:
            return
        inflated = replace(window, Q=window.Q.scaled(factor))
        _grow_once(inflated, candidate, lambda text, factor=factor: progress(f"{text}, again with σ_q × {factor:g}"))  # type: ignore[misc]
        fit = _minimise(window, candidate)
        if fit.cost < best.cost or np.isnan(best.cost):
            best, x[...] = fit, candidate


def _fit(window: Window, x: np.ndarray) -> Fit:
    with State(window) as state, np.errstate(over="ignore", invalid="ignore"):
        return Fit.of(state, x)


def _solver(state: State, owner: Owner) -> OuterLoop:
    outer = owner.own(OuterLoop(state, SETTINGS.under(PREFIX), _TOLERANCE))
    with defaults(_DEFAULTS, PREFIX):
        outer.configure()
    return outer


def _minimise(window: Window, x: np.ndarray) -> Fit:
    with State(window) as state, Owner() as owner:
        control = owner.own(window.layout.vector())
        window.layout.write(control)[...] = x
        if np.isfinite(state.cost(x)):
            _solver(state, owner).solve(control)
        x[...] = window.layout.read(control)
        with np.errstate(over="ignore", invalid="ignore"):
            return Fit.of(state, x)


def _part(window: Window, first: int, stop: int, prior: np.ndarray) -> Window:
    """Steps first … stop − 1 as a problem of their own, spread over all ranks."""
    return replace(
        window,
        background=prior,
        B=window.Q if first and window.Q else window.B,
        Q=window.Q if stop - first > 1 else None,
        observations=window.observations.between(first, stop),
        layout=Layout(window.layout.comm, stop - first, window.layout.n),
        first_step=window.first_step + first,
    )


def _grow_once(window: Window, x: np.ndarray, progress: Progress) -> None:
    layout = window.layout
    observed = np.unique(window.observations.step)
    if layout.has_start:
        x[0] = window.background
    ends: list[int] = []  # The last step of each stride so far.
    done, limit = 0, _FIRST_STRIDE
    while len(waiting := observed[np.searchsorted(observed, done + bool(ends)) :]):
        end = _extend(window, x, done, max(int(waiting[0]), min(done + limit, int(observed[-1]))), waiting[0])
        first = ends[-_STRIDES_SOLVED] + 1 if len(ends) >= _STRIDES_SOLVED else 0
        prior = window.background.copy()
        if first:
            window.model.advance(layout.state(x, first - 1)[None], prior[None], window.first_step + first - 1)
            window.counts.add("nonlinear", 1)
        stretch = _part(window, first, end + 1, prior)
        states = np.empty(stretch.layout.shape)
        layout.copy_steps(x, range(first, end + 1), stretch.layout, states, 0)
        _minimise(stretch, states)
        stretch.layout.copy_steps(states, range(end + 1 - first), layout, x, first)
        limit = max(_FIRST_STRIDE, 2 * (end - done))
        ends.append(done := end)
        progress(f"first guess: step {done} of {layout.steps - 1}")
    window.forecast(x, done)


def _extend(window: Window, x: np.ndarray, done: int, furthest: int, least: int) -> int:
    """Forecast from step `done`, and give the last observed step up to which that forecast holds."""
    start = window.layout.state(x, done)
    ahead = _part(window, done, furthest + 1, start)
    states = np.empty(ahead.layout.shape)
    ahead.forecast_from(start, states)
    ahead.layout.copy_steps(states, range(ahead.layout.steps), window.layout, x, done)
    counts = np.bincount(ahead.observations.step, minlength=ahead.layout.steps)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = 2 * ahead.layout.joined(ahead.observation_costs(states))
    end = least
    for step in np.flatnonzero(counts) + done:
        if step >= least and not squares[step - done] <= _MISFIT_LIMIT * counts[step - done]:
            break
        end = max(end, step)
    return int(end)
