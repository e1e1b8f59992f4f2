"""Arrays of numbers from CSV, NetCDF or NumPy's .npy: backgrounds, standard deviations, matrices, ensembles."""

import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from petda.errors import InputError
from petda.grids import Axis, Grid, Plane
from petda.io.files import head, is_netcdf, replacing
from petda.io.netcdf import open_netcdf
from petda.io.table import is_missing, is_number, open_table
from petda.observations.records import real_array

_UNITS = {"lat": "degrees_north", "lon": "degrees_east"}


@dataclass(frozen=True)
class Field:
    """Values without axes of length 1, and NaN for missing ones. `axes` are the last two, if the file names them."""

    source: str
    values: np.ndarray
    axes: tuple[Axis, Axis] | None = None

    @classmethod
    def of(cls, values: object, source: str, axes: tuple[Axis, Axis] | None = None) -> "Field":
        try:
            array = np.atleast_1d(np.array(real_array(values)).squeeze())
        except (TypeError, ValueError) as error:
            raise InputError(f"{source} must hold real numbers: {error}.") from None
        if not array.size:
            raise InputError(f"{source} holds no numbers.")
        return cls(source, array, axes)

    def states(self, grid: Grid) -> np.ndarray:
        """The values with the grid's variables as their last axis, all of them finite."""
        values = self.values
        if isinstance(grid, Plane) and values.shape[-2:] == grid.sea.shape:
            for mine, its in zip(self.axes or (), (grid.lat, grid.lon), strict=False):
                if not np.allclose(mine.values, its.values, rtol=1e-6):
                    raise InputError(f"{self.source} has another {mine.name} than the grid. Put both on one grid.")
            values = values[..., grid.sea]
        elif grid.size == 1 and values.shape != (1,):
            values = values[..., None]
        if values.shape[-1] != grid.size:
            raise InputError(f"{self.source} has the shape {values.shape}, but a state has {grid.size} variables.")
        if not (finite := np.isfinite(values).reshape(-1, grid.size).all(axis=0)).all():
            raise InputError(
                f"{self.source}: variable {finite.argmin()} is missing or not finite. Give every variable a value."
            )
        return values

    def state(self, grid: Grid) -> np.ndarray:
        if (values := self.states(grid)).ndim > 1:
            raise InputError(f"{self.source} has the shape {self.values.shape}. Give a single state.")
        return values


def split_variable(name: str) -> tuple[Path, str | None]:
    """`file.nc:variable` as its two parts."""
    file, colon, variable = name.rpartition(":")
    return (Path(file), variable) if colon and not Path(name).exists() else (Path(name), None)


def read_field(name: str) -> Field:
    path, variable = split_variable(name)
    start = head(path)
    if is_netcdf(start):
        return _from_netcdf(path, variable)
    if variable is not None:
        raise InputError(f"{path} is not NetCDF, so it has no variable '{variable}'.")
    return Field.of(_from_npy(path) if start.startswith(b"\x93NUMPY") else _from_csv(path), name)


def _from_npy(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a plain array of numbers: {error}") from None


def _from_netcdf(path: Path, variable: str | None) -> Field:
    with open_netcdf(path) as data:
        bounds = {getattr(field, "bounds", None) for field in data.variables.values()}
        names = [
            name for name, field in data.variables.items() if field.ndim and name not in {*data.dimensions, *bounds}
        ]
        if variable is None and len(names) == 1:
            variable = names[0]
        if variable not in data.variables:
            raise InputError(f"name the variable as {path}:VARIABLE, with one of: {', '.join(names)}.")
        values = data[variable][...]
        found = {
            _role(data, name): (k, name) for k, name in enumerate(data[variable].dimensions) if values.shape[k] > 1
        }
        if not {"lat", "lon"} <= found.keys():
            return Field.of(values, str(path))
        lat, lon = (_axis(data, role, found[role][1]) for role in ("lat", "lon"))
        return Field.of(np.moveaxis(values, (found["lat"][0], found["lon"][0]), (-2, -1)), str(path), (lat, lon))


def _role(data: Any, dimension: str) -> str | None:
    if dimension not in data.variables:
        return None
    units = str(getattr(data[dimension], "units", ""))
    for role, names in ("lat", ("lat", "latitude", "y")), ("lon", ("lon", "longitude", "x")):
        if dimension.lower() in names or units == _UNITS[role]:
            return role
    return None


def _axis(data: Any, role: str, dimension: str) -> Axis:
    units = str(getattr(data[dimension], "units", "degrees" * (len(dimension) > 1)))
    return Axis(role, real_array(data[dimension][:]), in_degrees=units.startswith("degree"))


def axis_attributes(axis: Axis) -> dict[str, str]:
    if not axis.in_degrees:
        return {"long_name": f"grid coordinate ({axis.name})", "units": "1"}
    return {"standard_name": {"lat": "latitude", "lon": "longitude"}[axis.name], "units": _UNITS[axis.name]}


def _from_csv(path: Path) -> np.ndarray:
    with open_table(path) as table:
        rows = list(table.rows)
    if rows and not any(is_number(cell) for cell in rows[0][1]) and not all(map(is_missing, rows[0][1])):
        rows = rows[1:]
    for (line, cells), (following, more) in itertools.pairwise(rows):
        if following > line + 1:
            raise InputError(f"{path}: line {line + 1} is empty. Give every variable a value, with no gaps.")
        if len(more) != len(cells):
            raise InputError(f"{path}, line {following}: {len(more)} cells, where the line before has {len(cells)}.")
    return np.array([table.numbers(cells, [line] * len(cells), "value") for line, cells in rows])


def write_state(path: Path, state: np.ndarray) -> None:
    with replacing(path) as scratch:
        np.savetxt(scratch, state, fmt="%.17g")
