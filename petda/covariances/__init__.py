"""Covariances of the background's and the model's errors. A new one is one entry in `COVARIANCES`."""

from dataclasses import replace
from typing import Any

from petda.covariances import correlations
from petda.covariances.base import LENGTH, SIGMA, Covariance
from petda.options import Option, Settings, one_of

COVARIANCES: dict[str, correlations.Builder] = {
    "diagonal": correlations.diagonal,
    "gaussian": correlations.gaussian,
    "markov": correlations.markov,
    "soar": correlations.soar,
    "laplacian": correlations.laplacian,
}

TYPE = Option("type", one_of(COVARIANCES), "diagonal", f"the correlation: {', '.join(COVARIANCES)}")


def options_under(prefix: str) -> list[Option[Any]]:
    options: list[Option[Any]] = [TYPE, SIGMA, LENGTH]
    return [replace(option, name=prefix + option.name) for option in options]


def covariance_from(settings: Settings, prefix: str, n: int) -> Covariance:
    settings = settings.under(prefix)
    return COVARIANCES[settings[TYPE]](settings, n)
