"""Observations in CSV: one per row, under a header."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from petda.errors import InputError, suggestion
from petda.grids import Grid
from petda.io.files import replacing
from petda.io.table import Table, is_missing, is_number, open_table
from petda.observations.clock import Times, seconds_of
from petda.observations.network import Network
from petda.observations.records import Records

_COLUMNS = ("step", "time", "index", "lat", "lon", "value", "sigma", "variance", "type")
_ALIASES = {"latitude": "lat", "longitude": "lon"}
_CHUNK = 20_000


def read(path: Path) -> Records:
    with open_table(path) as table:
        header = next(table.rows, None)
        if header is None:
            return Records(str(path), np.empty(0))
        places = _find_columns(path, *header)
        width = len(header[1])
        parts: dict[str, list[np.ndarray]] = {name: [] for name in [*places, "lines"]}
        dated = None
        while chunk := list(itertools.islice(table.rows, _CHUNK)):
            for row in chunk:
                if len(row[1]) != width:
                    table.check_width(row, width)
            lines = [line for line, _ in chunk]
            parts["lines"].append(np.array(lines))
            for name, place in places.items():
                cells = [row[place] for _, row in chunk]
                if name == "time" and dated is None:
                    dated = next((not is_number(cell) for cell in cells if not is_missing(cell)), None)
                if name == "type":
                    parts[name].append(np.array([cell.strip() for cell in cells]))
                elif name == "time" and dated:
                    parts[name].append(_dates(table, cells, lines))
                else:
                    parts[name].append(table.numbers(cells, lines, name))
    columns: dict[str, Any] = {name: np.concatenate(part or [np.empty(0)]) for name, part in parts.items()}
    if "time" in columns:
        columns["time"] = Times(columns["time"], "date" if dated else "number")
    return Records(str(path), **columns)


def _find_columns(path: Path, line: int, header: list[str]) -> dict[str, int]:
    names = [_ALIASES.get(name, name) for name in (cell.strip().lower() for cell in header)]
    places = {name: names.index(name) for name in _COLUMNS if name in names}
    for name in places:
        if names.count(name) > 1:
            raise InputError(f"{path}, line {line}: two columns are called '{name}'. Rename one.")
    if "value" not in places or not places.keys() & {"step", "time"}:
        raise InputError(
            f"{path}, line {line}: the header is '{','.join(header)[:80]}', but needs the columns "
            "step (or time) and value. A full header is: step,index,value,sigma"
        )
    # A misspelt error column would let -r_sigma take its place unnoticed.
    for name in names:
        meant = suggestion(name, ("sigma", "variance"), 0.8)
        if meant and name != "variable" and not places.keys() & {"sigma", "variance"}:
            raise InputError(f"{path}, line {line}: there is a column '{name}'. Did you mean '{meant}'?")
    return places


def _dates(table: Table, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    seconds = {}
    for cell in dict.fromkeys(cells):
        try:
            seconds[cell] = np.nan if is_missing(cell) else seconds_of(cell)
        except ValueError:
            raise InputError(
                f"{table.path}, line {lines[cells.index(cell)]}: cannot read the time '{cell[:40]}'. "
                "Use numbers throughout, or ISO dates such as 2020-01-31T12:00."
            ) from None
    return np.array([seconds[cell] for cell in cells])


def write(path: Path, network: Network, grid: Grid) -> None:
    columns = {"step": network.step, **grid.coordinates(network.place), "value": network.value, "sigma": network.sigma}
    with replacing(path) as scratch:
        table = np.column_stack([*columns.values()])
        np.savetxt(scratch, table, fmt="%.17g", delimiter=",", header=",".join(columns), comments="")
