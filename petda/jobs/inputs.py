"""From a `Problem` and the options to a `Window`."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from petda import covariances
from petda.errors import InputError
from petda.formulations import FORMULATION, FORMULATIONS
from petda.io.background import as_state, read_background, split_variable
from petda.io.observations import read_observations
from petda.io.table import is_number
from petda.jobs import twin
from petda.jobs.session import Session
from petda.models import MODELS
from petda.models.base import SIZE, Model
from petda.observations import clock
from petda.observations.network import Network, select
from petda.observations.records import Observations, Records, records_of
from petda.operators.window import Window
from petda.options import Option, Settings, one_of, standard_deviation, text, whole
from petda.parallel.collective import on_root
from petda.parallel.layout import Layout
from petda.parallel.memory import require_memory
from petda.problem import Problem

MODEL = Option("model", one_of(MODELS), None, f"one of {', '.join(MODELS)}")
STEPS = Option("window_steps", whole(0), None, "the window holds states 0…N (default: up to the last observation)")
BACKGROUND = Option("background", text, None, "the prior state at step 0: a CSV, NetCDF or .npy file, or one number")
OBSERVATIONS = Option("observations", text, None, "CSV or DART files, joined by commas")
R_SIGMA = Option("r_sigma", standard_deviation, None, "the error of observations that state none")

OPTIONS: dict[str, list[Option[Any]]] = {
    "The model": [MODEL, *{o.name: o for model in MODELS.values() for o in model.options}.values()],
    "The window and its data": [STEPS, clock.START, clock.DT, BACKGROUND, OBSERVATIONS, R_SIGMA],
    "B, the background's error": covariances.options_under("b_"),
    "Q, the model's error in one step": covariances.options_under("q_"),
    "Twin experiments": twin.OPTIONS,
}
# What a solve holds at its peak, measured by `scripts/benchmark memory`.
_TRAJECTORIES = 16


@dataclass
class Inputs:
    """`truth` is this rank's part of it, in a twin experiment. `files` are those that were read."""

    window: Window
    clock: clock.Clock | None
    skipped: dict[str, int] = field(default_factory=dict)
    truth: np.ndarray | None = None
    files: list[Path] = field(default_factory=list)


def load(session: Session, problem: Problem) -> Inputs:
    """Collective. Rank 0 reads the files."""
    settings, comm = session.settings, session.comm
    background = _given(problem.background, settings, BACKGROUND)
    sources = _sources(problem, settings)
    if settings[twin.TWIN]:
        if background is not None or sources is not None:
            raise InputError("-twin makes up the background and the observations. Leave those out, or drop -twin.")
        return _twin(session, problem)
    kind = _model_kind(problem, settings)
    for option, value in (BACKGROUND, background), (OBSERVATIONS, sources):
        if value is None:
            raise InputError(f"-{option.name} is missing: {option.help}. To try petda on made-up data, use -twin.")
    assert sources is not None
    model, state = _model_and_background(kind, settings, on_root(comm, lambda: _read_background(background)))
    network, skipped, window_clock = on_root(comm, lambda: _read_network(sources, model.size, settings))
    last = settings.get(STEPS)
    if last is None and not len(network):
        reasons = ", ".join(f"{count} {reason}" for reason, count in skipped.items()) or "none was given"
        raise InputError(f"no observation is usable ({reasons}), so the window has no end. Set -window_steps.")
    layout = _layout(session, int(network.step[-1]) if last is None else last, model.size)
    window = Window(model, np.full(model.size, state), *_covariances(settings, layout), network, layout)
    files = [Path(source) for source in sources if not isinstance(source, Observations)]
    if _is_file(background):
        files.append(split_variable(os.fspath(background))[0])
    return Inputs(window, window_clock, skipped, files=files)


def _twin(session: Session, problem: Problem) -> Inputs:
    settings = session.settings.with_defaults(twin.DEFAULTS)
    kind = _model_kind(problem, settings)
    model = kind.from_settings(settings, settings[SIZE.with_default(kind.example_size)])
    layout = _layout(session, settings[STEPS], model.size)
    window, truth = twin.make(settings, model, *_covariances(settings, layout), settings[R_SIGMA], layout)
    return Inputs(window, clock.make_clock(settings.get(clock.START), settings.get(clock.DT), []), truth=truth)


def _given(value: Any, settings: Settings, option: Option[str]) -> Any:
    return settings.get(option) if value is None else value


def _model_kind(problem: Problem, settings: Settings) -> type[Model]:
    if problem.model is not None:
        settings = Settings({MODEL.name: str(problem.model)}.get)
    return MODELS[settings[MODEL]]


def _sources(problem: Problem, settings: Settings) -> list[Any] | None:
    if problem.observations is None:
        names = settings.get(OBSERVATIONS)
        return None if names is None else [name.strip() for name in names.split(",") if name.strip()]
    given = problem.observations
    sources = list(given) if isinstance(given, list | tuple) else [given]
    for source in sources:
        if not isinstance(source, Observations | str | os.PathLike):
            raise InputError(f"Problem.observations takes petda.Observations or files, not {type(source).__name__}.")
    return sources


def _is_file(background: Any) -> bool:
    return isinstance(background, os.PathLike) or (isinstance(background, str) and not is_number(background))


def _read_background(background: Any) -> np.ndarray | float:
    if _is_file(background):
        return read_background(os.fspath(background))
    state = as_state(background, "the background")
    return state if np.ndim(background) else float(state[0])


def _model_and_background(
    kind: type[Model], settings: Settings, state: np.ndarray | float
) -> tuple[Model, np.ndarray | float]:
    size = settings.get(SIZE)
    if isinstance(state, np.ndarray):
        if size not in (None, len(state)):
            raise InputError(f"the background has {len(state)} values, but -model_size is {size}.")
        size = len(state)
    return kind.from_settings(settings, size), state


def _read_network(sources: list[Any], n: int, settings: Settings) -> tuple[Network, dict[str, int], clock.Clock | None]:
    records: list[Records] = [
        records_of(source) if isinstance(source, Observations) else read_observations(Path(source))
        for source in sources
    ]
    times = [part.time for part in records if part.time is not None]
    window_clock = clock.make_clock(settings.get(clock.START), settings.get(clock.DT), times)
    return *select(records, n, settings.get(STEPS), window_clock, settings.get(R_SIGMA)), window_clock


def _layout(session: Session, last_step: int, n: int) -> Layout:
    layout = Layout(session.comm, last_step + 1, n)
    require_memory(
        session.comm,
        _TRAJECTORIES * float(layout.count + 1) * n,
        f"a window of {last_step + 1:,} states of {n:,} variables",
        "Shorten it with -window_steps, check -window_dt, or use more hosts.",
    )
    return layout


def _covariances(settings: Settings, layout: Layout) -> tuple[covariances.Covariance, covariances.Covariance | None]:
    needs_Q = layout.steps > 1 and FORMULATIONS[settings[FORMULATION]].has_model_error
    B = covariances.covariance_from(settings, "b_", layout.n)
    return B, covariances.covariance_from(settings, "q_", layout.n) if needs_Q else None
