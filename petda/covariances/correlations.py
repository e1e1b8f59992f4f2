"""Correlation functions on a periodic line. Distances and lengths are in grid spacings."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from petda.covariances.base import LENGTH, SIGMA, Covariance
from petda.covariances.circulant import Circulant
from petda.errors import InputError
from petda.options import Settings

Builder = Callable[[Settings, int], Covariance]


def diagonal(settings: Settings, n: int) -> Covariance:
    if settings.given(LENGTH) and settings.text("type") is None:
        raise InputError(
            f"-{settings.prefix}length has no effect on the default, diagonal covariance. "
            f"Add a correlation, such as -{settings.prefix}type soar."
        )
    return Circulant(n, np.full(n // 2 + 1, settings[SIGMA] ** 2))


def _from_spectrum(spectrum_of: Callable[[int, np.float64], np.ndarray]) -> Builder:
    def build(settings: Settings, n: int) -> Covariance:
        length = settings[LENGTH]
        with np.errstate(all="ignore"):
            spectrum = spectrum_of(n, np.float64(length))
        if not spectrum.min() >= -64 * np.finfo(float).eps * spectrum.max():
            p = settings.prefix
            raise InputError(
                f"-{p}type {spectrum_of.__name__} with -{p}length {length:g} is no covariance on {n} points: "
                f"it has the eigenvalue {spectrum.min():.2g}. Shorten -{p}length, or use -{p}type soar."
            )
        return Circulant(n, settings[SIGMA] ** 2 * np.maximum(spectrum, 0.0))

    return build


def _chord(n: int) -> np.ndarray:
    """Distances through the circle rather than around it, which keep Markov and SOAR positive definite."""
    k = np.arange(n)
    return n / np.pi * np.sin(np.pi * np.minimum(k, n - k) / n)


@_from_spectrum
def gaussian(n: int, length: np.float64) -> np.ndarray:
    k = np.arange(n)
    return scipy.fft.rfft(np.exp(-0.5 * (np.minimum(k, n - k) / length) ** 2)).real


@_from_spectrum
def markov(n: int, length: np.float64) -> np.ndarray:
    return scipy.fft.rfft(np.exp(-_chord(n) / length)).real


@_from_spectrum
def soar(n: int, length: np.float64) -> np.ndarray:
    r = _chord(n) / length
    return scipy.fft.rfft((1 + r) * np.exp(-r)).real


@_from_spectrum
def laplacian(n: int, length: np.float64) -> np.ndarray:
    """(I + ½ℓ⁴Δ²)⁻¹, scaled to a unit diagonal."""
    spectrum = 1 / (1 + 0.5 * (2 * length * np.sin(np.pi * np.arange(n) / n)) ** 4)
    return spectrum[: n // 2 + 1] / spectrum.mean()
