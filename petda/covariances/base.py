"""What the solver asks of a covariance C. Blocks are (columns, steps, n), and `out` is never the input."""

from abc import ABC, abstractmethod

import numpy as np

from petda.options import Option, positive, standard_deviation

SIGMA = Option("sigma", standard_deviation, None, "the standard deviation")
LENGTH = Option("length", positive, None, "the correlation length, in grid spacings")

# Beyond this condition number, the smallest eigenvalues are lost in the rounding of the largest.
SINGULAR_CONDITION = 1 / (64 * float(np.finfo(float).eps))


class Covariance(ABC):
    size: int
    is_invertible: bool

    @abstractmethod
    def apply(self, v: np.ndarray, out: np.ndarray) -> None:
        """out = C v."""

    @abstractmethod
    def solve(self, v: np.ndarray, out: np.ndarray) -> None:
        """out = C⁻¹ v."""

    @abstractmethod
    def root(self, v: np.ndarray, out: np.ndarray, transposed: bool = False) -> None:
        """out = C^½ v or its transpose's product, where C^½ C^{T/2} = C."""

    @abstractmethod
    def solve_root(self, v: np.ndarray, out: np.ndarray) -> None:
        """The shortest `out` that C^½ takes nearest to v. It serves a singular C too."""

    @abstractmethod
    def scaled(self, factor: float) -> "Covariance":
        """The same correlations, with standard deviations `factor` times as large."""

    @property
    def inverse_taps(self) -> np.ndarray | None:
        """The centre and one side of C⁻¹'s stencil, where it is a short symmetric periodic one."""
        return None

    @property
    def root_taps(self) -> np.ndarray | None:
        """The same for C^½."""
        return None

    def sample(self, random: np.random.Generator) -> np.ndarray:
        """A draw from N(0, C)."""
        draw = np.empty(self.size)
        self.root(random.standard_normal((1, 1, self.size)), draw[None, None])
        return draw
