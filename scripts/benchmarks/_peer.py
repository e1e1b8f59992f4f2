"""The peer: the same Lorenz 96 problems, written as one would in JAX and compiled whole."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
DT = 0.025


def wrap(x: jax.Array, left: int, right: int) -> jax.Array:
    return jnp.concatenate([x[..., -left:], x, x[..., :right]], axis=-1)


def _tendency(p: jax.Array) -> jax.Array:
    """On a padded state, of which it uses up two points on the left and one on the right."""
    return (p[..., 3:] - p[..., :-3]) * p[..., 1:-2] - p[..., 2:-1] + 8


def step_padded_once(x: jax.Array) -> jax.Array:
    p = wrap(x, 8, 4)
    k1 = _tendency(p)
    k2 = _tendency(p[..., 2:-1] + DT / 2 * k1)
    k3 = _tendency(p[..., 4:-2] + DT / 2 * k2)
    k4 = _tendency(p[..., 6:-3] + DT * k3)
    return x + DT / 6 * (k1[..., 6:-3] + 2 * k2[..., 4:-2] + 2 * k3[..., 2:-1] + k4)


def step_padded_each_stage(x: jax.Array) -> jax.Array:
    k1 = _tendency(wrap(x, 2, 1))
    k2 = _tendency(wrap(x + DT / 2 * k1, 2, 1))
    k3 = _tendency(wrap(x + DT / 2 * k2, 2, 1))
    k4 = _tendency(wrap(x + DT * k3, 2, 1))
    return x + DT / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


# Which of the two is faster depends on the size, so the benchmarks try both.
STEPS = step_padded_once, step_padded_each_stage


def filtered(v: jax.Array, spectrum: np.ndarray) -> jax.Array:
    return jnp.fft.irfft(jnp.fft.rfft(v) * spectrum, v.shape[-1])


@dataclass
class Inner:
    """The first inner problem of options/state-case1.opts, from the files that -twin_output wrote."""

    x: jax.Array
    weights: jax.Array
    rhs: jax.Array
    b_spectrum: np.ndarray
    q_spectrum: np.ndarray

    @classmethod
    def load(cls, folder: Path, steps: int = 149) -> "Inner":
        background = np.loadtxt(folder / "background.csv")
        n = len(background)
        x = np.asarray(jax.lax.scan(lambda x, _: (step_padded_once(x), x), background, length=steps + 1)[1])
        step, index, value, sigma = np.loadtxt(folder / "observations.csv", delimiter=",", skiprows=1).T
        place = step.astype(int), index.astype(int)
        weights, rhs = np.zeros((2, *x.shape))
        weights[place], rhs[place] = sigma**-2, (value - x[place]) / sigma**2
        sines = np.sin(np.pi * np.arange(n) / n)
        r, q = n / np.pi * sines / 2, 1 / (1 + (2 * 0.75 * sines) ** 4 / 2)
        spectra = 0.2**2 * np.fft.rfft((1 + r) * np.exp(-r)).real, 0.05**2 * q[: n // 2 + 1] / q.mean()
        return cls(jnp.asarray(x), jnp.asarray(weights), jnp.asarray(rhs), *spectra)


def timer(run: Callable[[], Any]) -> Callable[[], float]:
    def timed() -> float:
        started = time.perf_counter()
        jax.block_until_ready(run())
        return time.perf_counter() - started

    return timed


def fastest(candidates: list[Callable[[], Any]]) -> Callable[[], Any]:
    """The first of each one's runs compiles it."""
    return min(candidates, key=lambda run: min(timer(run)() for _ in range(3)))
