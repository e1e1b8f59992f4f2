"""Covariances of the background's and the model's errors. A new one is one entry in `COVARIANCES`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from petda.covariances import correlations, diffusion, roots, stored
from petda.covariances.base import LENGTH, Covariance, Request
from petda.errors import InputError
from petda.grids import Grid
from petda.options import Option, Settings, one_of, standard_deviation

COVARIANCES: dict[str, Callable[[Request], Covariance]] = {
    "diagonal": correlations.diagonal,
    "gaussian": correlations.gaussian,
    "markov": correlations.markov,
    "soar": correlations.soar,
    "laplacian": correlations.laplacian,
    "diffusion": diffusion.diffusion,
    "matrix": stored.matrix,
    "ensemble": stored.ensemble,
}
ROOTS: dict[str, Callable[[Covariance, Request], Covariance]] = {
    "symmetric": lambda C, request: C,
    "cholesky": roots.Cholesky,
    "wavelet": roots.Wavelet,
}


def _number_or_file(value: str) -> float | str:
    try:
        float(value or "nan")
    except ValueError:
        return value
    return standard_deviation(value)


TYPE = Option("type", one_of(COVARIANCES), "diagonal", ", ".join(COVARIANCES))
SIGMA = Option(
    "sigma", _number_or_file, None, "the standard deviation: one number, or a file with one for each variable"
)
ROOT = Option("sqrt", one_of(ROOTS), "symmetric", f"the root: {', '.join(ROOTS)}")


def options_under(prefix: str) -> list[Option[Any]]:
    options: list[Option[Any]] = [TYPE, SIGMA, LENGTH, stored.FILE, diffusion.STEPS, ROOT, roots.WAVELET]
    return [replace(option, name=prefix + option.name) for option in options]


def covariance_from(settings: Settings, prefix: str, grid: Grid, read: Callable[[str], np.ndarray]) -> Covariance:
    settings = settings.under(prefix)
    request, kind = Request(settings, grid, read), settings[TYPE]
    if not settings.given(TYPE):
        for option, example in (LENGTH, "soar"), (stored.FILE, "matrix"):
            if settings.text(option.name) is not None:
                raise InputError(
                    f"-{prefix}{option.name} has no effect on the default, diagonal covariance. "
                    f"Add a type, such as -{prefix}type {example}."
                )
    # A file's covariance has its own size, which sigma only scales.
    sigma = settings[SIGMA.with_default(1.0) if kind in ("matrix", "ensemble") else SIGMA]
    C = COVARIANCES[kind](request).scaled(_read_sigma(sigma, request) if isinstance(sigma, str) else sigma)
    return ROOTS[settings[ROOT]](C, request)


def _read_sigma(name: str, request: Request) -> np.ndarray:
    option = f"-{request.settings.prefix}sigma"
    try:
        sigma = request.read(name)
    except InputError as error:
        raise InputError(f"{option} takes a positive number or a file: {error}") from None
    if sigma.ndim > 1 or not ((sigma >= 1e-100) & (sigma <= 1e100)).all():
        raise InputError(f"{option} {name} must hold one positive number for each variable.")
    return sigma
