"""Lorenz 96: dx_j/dt = (x_{j+1} − x_{j−2}) x_{j−1} − x_j + F on a periodic line, stepped with RK4."""

import numpy as np

from petda.kernels import lorenz96
from petda.models.base import DT, SIZE, required_size
from petda.models.tiled import TiledModel
from petda.options import Option, Settings, real

FORCING = Option("model_forcing", real, 8.0, "the forcing F of lorenz96")
_SPIN_UP_TIME = 20.0


class Lorenz96(TiledModel):
    name = "lorenz96"
    options = (SIZE, DT, FORCING)

    def __init__(self, size: int, dt: float, forcing: float) -> None:
        super().__init__(size, lorenz96, [dt, forcing])
        self.dt = dt
        self.forcing = forcing

    @classmethod
    def from_settings(cls, settings: Settings, size: int | None) -> "Lorenz96":
        return cls(required_size(cls.name, size, 4), settings[DT.with_default(0.05)], settings[FORCING])

    def typical_state(self, random: np.random.Generator) -> np.ndarray:
        # The spin-up has its own step, so that a tiny dt does not make it endless.
        spinner = Lorenz96(self.size, 0.025, self.forcing)
        return spinner.run(self.forcing + random.standard_normal(self.size), int(_SPIN_UP_TIME / spinner.dt))
