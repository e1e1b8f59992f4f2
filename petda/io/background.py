"""The prior state, from CSV, NetCDF or NumPy's .npy."""

import itertools
from pathlib import Path

import numpy as np

from petda.errors import InputError
from petda.io.files import head, is_netcdf, replacing
from petda.io.netcdf import open_netcdf
from petda.io.table import is_missing, is_number, open_table
from petda.observations.records import real_array


def split_variable(name: str) -> tuple[Path, str | None]:
    """`file.nc:variable` as its two parts."""
    file, colon, variable = name.rpartition(":")
    return (Path(file), variable) if colon and not Path(name).exists() else (Path(name), None)


def read_background(name: str) -> np.ndarray:
    path, variable = split_variable(name)
    start = head(path)
    if is_netcdf(start):
        values = _from_netcdf(path, variable)
    elif variable is not None:
        raise InputError(f"{path} is not NetCDF, so it has no variable '{variable}'.")
    elif start.startswith(b"\x93NUMPY"):
        values = _from_npy(path)
    else:
        values = _from_csv(path)
    return as_state(values, str(path))


def as_state(values: object, source: str) -> np.ndarray:
    try:
        state = real_array(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} must hold real numbers: {error}.") from None
    if state.size == 0 or state.size != max(state.shape, default=1):
        raise InputError(f"{source} has the shape {state.shape}. A background is one row or one column of numbers.")
    state = state.flatten()
    if not (finite := np.isfinite(state)).all():
        raise InputError(f"{source}: variable {finite.argmin()} is missing or not finite. Give every variable a value.")
    return state


def _from_npy(path: Path) -> np.ndarray:
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise InputError(f"{path} is not a plain array of numbers: {error}") from None


def _from_netcdf(path: Path, variable: str | None) -> np.ndarray:
    with open_netcdf(path) as data:
        fields = [name for name, field in data.variables.items() if field.ndim and name not in data.dimensions]
        if variable is None and len(fields) == 1:
            variable = fields[0]
        if variable not in data.variables:
            raise InputError(f"name the background as {path}:VARIABLE, with one of: {', '.join(fields)}.")
        return data[variable][...]


def _from_csv(path: Path) -> np.ndarray:
    with open_table(path) as table:
        rows = list(table.rows)
    if rows and not any(is_number(cell) for cell in rows[0][1]) and not is_missing("".join(rows[0][1])):
        rows = rows[1:]
    if len(rows) > 1 and any(len(cells) > 1 for _, cells in rows):
        raise InputError(f"{path} has several rows and columns. A background is one row or one column of numbers.")
    for (line, _), (following, _) in itertools.pairwise(rows):
        if following > line + 1:
            raise InputError(f"{path}: line {line + 1} is empty. Give every variable a value, with no gaps.")
    lines = [line for line, cells in rows for _ in cells]
    return table.numbers([cell for _, cells in rows for cell in cells], lines, "value")


def write_background(path: Path, state: np.ndarray) -> None:
    with replacing(path) as scratch:
        np.savetxt(scratch, state, fmt="%.17g")
