"""Analysis files. Writers take the trajectory in consecutive pieces, so that nobody holds all of it."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from petda import __version__
from petda.errors import InputError
from petda.grids import Grid, Plane
from petda.io.fields import axis_attributes
from petda.io.files import head, is_netcdf, replacing
from petda.io.netcdf import netcdf4, open_netcdf
from petda.io.table import open_table
from petda.observations.clock import Clock
from petda.observations.network import Network
from petda.observations.records import real_array

FORMAT = 1
ANALYSIS_ATTRIBUTES = {"long_name": "4D-Var analysis"}
# Dimension, values and attributes, as xarray takes them.
Variable = tuple[str, np.ndarray, dict[str, str]]


@dataclass(frozen=True)
class Description:
    """All that an analysis file holds beside the trajectory."""

    steps: int
    grid: Grid
    clock: Clock | None
    variables: dict[str, Variable] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)

    def coordinates(self) -> dict[str, Variable]:
        steps = np.arange(self.steps)
        time, attributes = steps.astype(float), {"long_name": "time in steps", "units": "1"}
        if self.clock is not None:
            time, attributes = self.clock.times_of(steps), _TIME_ATTRIBUTES[self.clock.scale]
        return {
            "time": ("time", time, attributes),
            "step": ("time", steps, {"long_name": "step in the window"}),
            **self._space(),
        }

    def _space(self) -> dict[str, Variable]:
        if isinstance(self.grid, Plane):
            return {
                axis.name: (axis.name, axis.values, axis_attributes(axis)) for axis in (self.grid.lat, self.grid.lon)
            }
        return {"index": ("index", np.arange(self.grid.size), {"long_name": "state variable, from 0"})}

    @property
    def dimensions(self) -> tuple[str, ...]:
        return "time", *self._space()

    def fields(self, states: np.ndarray) -> np.ndarray:
        """States in those dimensions."""
        return self.grid.unfold(states) if isinstance(self.grid, Plane) else states

    def global_attributes(self) -> dict[str, Any]:
        return {"Conventions": "CF-1.10", "source": f"petda {__version__}", "petda_format": FORMAT, **self.attributes}


_TIME_ATTRIBUTES = {
    "number": {"long_name": "time on the observations' clock"},
    "elapsed": {"long_name": "time since the observation file's time zero", "units": "s"},
    "date": {
        "standard_name": "time",
        "axis": "T",
        "units": "seconds since 1970-01-01 00:00:00",
        "calendar": "proleptic_gregorian",
    },
}


def fit_variables(network: Network, grid: Grid, before: np.ndarray, after: np.ndarray) -> dict[str, Variable]:
    """Each observation, with the state's value there before and after the assimilation."""
    columns = {
        "step": (network.step, "step of the observation"),
        **{name: (place, f"{name} of the observation") for name, place in grid.coordinates(network.place).items()},
        "value": (network.value, "observed value"),
        "sigma": (network.sigma, "standard deviation of the observation's error"),
        "background": (before, "the background's forecast at the observation"),
        "analysis": (after, "the analysis at the observation"),
    }
    if (network.type != "").any():
        columns["type"] = (network.type, "type of the observation")
    return {f"obs_{name}": ("obs", values, {"long_name": text}) for name, (values, text) in columns.items()}


def write_csv(path: Path, about: Description, pieces: Iterable[np.ndarray]) -> None:
    clock = about.clock
    with replacing(path) as scratch, scratch.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(["step", *["time"] * bool(clock), *(f"x{j}" for j in range(about.grid.size))]) + "\n")
        for step, state in enumerate(itertools.chain.from_iterable(pieces)):
            when = f"{step},{clock.label(step)}" if clock else step
            file.write(f"{when},{','.join(map(repr, state.tolist()))}\n")


def write_netcdf(path: Path, about: Description, pieces: Iterable[np.ndarray]) -> None:
    try:
        with replacing(path) as scratch, netcdf4().Dataset(scratch, "w") as data:
            data.setncatts(about.global_attributes())
            for name, (dimension, values, attributes) in (about.coordinates() | about.variables).items():
                if dimension not in data.dimensions:
                    data.createDimension(dimension, len(values))
                variable = data.createVariable(name, str if values.dtype.kind == "U" else values.dtype, dimension)
                variable.setncatts(attributes)
                variable[:] = values
            analysis = data.createVariable("analysis", "f8", about.dimensions, fill_value=np.nan)
            analysis.setncatts(ANALYSIS_ATTRIBUTES | {"coordinates": "step"})
            step = 0
            for piece in pieces:
                analysis[step : step + len(piece)] = about.fields(piece)
                step += len(piece)
    except RuntimeError as error:
        raise InputError(f"cannot write {path}: {error}. Is the disk full?") from None


WRITERS: dict[str, Callable[[Path, Description, Iterable[np.ndarray]], None]] = {
    ".csv": write_csv,
    ".nc": write_netcdf,
}


def read_steps(path: Path, steps: int, grid: Grid, first: int, out: np.ndarray) -> None:
    """Fill `out` with the states from step `first` on, of an analysis that must have that many steps."""
    if is_netcdf(head(path)):
        shape = Description(steps, grid, None).fields(out[:0]).shape[1:]
        found = _read_netcdf(path, (steps, *shape), grid, first, out)
    else:
        shape = (grid.size,)
        found = _read_csv(path, (steps, grid.size), first, out)
    if found != (steps, *shape):
        raise InputError(
            f"{path} holds {found[0]} states of shape {found[1:]}, but this window has {steps} of {shape}."
        )
    if not (finite := np.isfinite(out).all(axis=1)).all():
        raise InputError(f"{path}: step {first + finite.argmin()} has a missing or non-finite value.")


def _read_netcdf(path: Path, shape: tuple[int, ...], grid: Grid, first: int, out: np.ndarray) -> tuple[int, ...]:
    with open_netcdf(path) as data:
        if "analysis" not in data.variables or data["analysis"].ndim < 2:
            raise InputError(f"{path} has no variable analysis(time, …). Give a file that -output wrote.")
        if getattr(data, "petda_format", FORMAT) > FORMAT:
            raise InputError(f"{path} was written by a later petda (format {data.petda_format}). Upgrade petda.")
        if data["analysis"].shape == shape and len(out):
            fields = real_array(data["analysis"][first : first + len(out)])
            out[:] = fields[:, grid.sea] if isinstance(grid, Plane) else fields
        return data["analysis"].shape


def _read_csv(path: Path, shape: tuple[int, int], first: int, out: np.ndarray) -> tuple[int, ...]:
    with open_table(path) as table:
        names = [cell.strip().lower() for cell in next(table.rows, (0, [""]))[1]]
        if names[0] != "step":
            raise InputError(f"{path} does not start with the column 'step'. Give a file that -output wrote.")
        skip = 2 if names[1:2] == ["time"] else 1
        step = -1
        for step, (line, cells) in enumerate(table.rows):
            if first <= step < first + len(out) and len(names) - skip == shape[1]:
                table.check_width((line, cells), len(names))
                values = table.numbers([cells[0], *cells[skip : len(names)]], [line] * len(names), "value")
                if values[0] != step:
                    raise InputError(f"{path}, line {line}: expected step {step}. Keep the rows in order, from 0.")
                out[step - first] = values[1:]
    return step + 1, len(names) - skip
