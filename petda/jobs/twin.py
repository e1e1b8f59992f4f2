"""Twin experiments: a made-up truth, with a background and observations drawn around it."""

from dataclasses import replace
from typing import Any

import numpy as np

from petda.covariances.base import Covariance
from petda.grids import Grid
from petda.models.base import Model
from petda.observations.network import Network
from petda.operators.window import StepCounts, Window
from petda.options import Option, Settings, flag, text, whole
from petda.parallel.layout import Layout
from petda.parallel.random import Purpose, generator

TWIN = Option("twin", flag, False, "make up the truth, background and observations, and score the analysis")
SEED = Option("twin_seed", whole(0), 0, "the seed of all three")
EVERY = Option("twin_obs_every", whole(1), 1, "observe every so many steps, counting back from the last")
SPACING = Option("twin_obs_spacing", whole(1), 1, "observe every so many grid points, from the first")
OUTPUT = Option("twin_output", text, None, "a folder for truth.csv, background.csv and observations.csv")
OPTIONS: list[Option[Any]] = [TWIN, SEED, EVERY, SPACING, OUTPUT]

# Made-up data can have made-up errors. For real data these have no defaults.
DEFAULTS = {"window_steps": "50", "b_sigma": "0.2", "q_sigma": "0.05", "r_sigma": "0.15"}


def make(
    settings: Settings, model: Model, grid: Grid, B: Covariance, Q: Covariance | None, r_sigma: float, layout: Layout
) -> tuple[Window, np.ndarray]:
    """The problem and this rank's part of the truth, which has no model error. Collective."""
    seed, last = settings[SEED], layout.steps - 1
    start = model.typical_state(generator(seed, Purpose.TRUTH))
    # Step 0 is left to the background, unless it is the only one.
    steps = np.arange(last, 0, -settings[EVERY])[::-1] if last else np.array([0])
    indices = grid.every(settings[SPACING])
    count = len(steps) * len(indices)
    network = Network(
        np.repeat(steps, len(indices)),
        grid.places(np.tile(indices, len(steps))),
        np.zeros(count),
        np.full(count, r_sigma),
        np.full(count, ""),
    )
    window = Window(model, grid, start + B.sample(generator(seed, Purpose.BACKGROUND)), B, Q, network, layout)
    truth = np.empty(layout.shape)
    window.forecast_from(start, truth)
    window.require_finite(truth, "the twin's truth")
    values = [
        truth[step - layout.first, indices]
        + r_sigma * generator(seed, Purpose.OBSERVATIONS, step).standard_normal(len(indices))
        for step in steps
        if layout.first <= step < layout.stop
    ]
    observed = replace(network, value=layout.joined(np.ravel(values)))
    return replace(window, observations=observed, counts=StepCounts()), truth


def rmse(layout: Layout, x: np.ndarray, truth: np.ndarray) -> float:
    """Collective."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares = sum(float(np.sum((a - b) ** 2)) for a, b in zip(x, truth, strict=True))
    return (layout.comm.allreduce(squares) / layout.size) ** 0.5
