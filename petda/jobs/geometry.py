"""The grid and the background on it."""

import os
import re
from dataclasses import replace
from typing import Any

import numpy as np

from petda.errors import InputError
from petda.grids import Axis, Plane
from petda.io.fields import Field, read_field
from petda.io.table import is_number
from petda.options import Option, Settings, one_of, text

GRID = Option(
    "grid", text, None, "a two-dimensional grid: ROWSxCOLUMNS, or a file whose missing values are land "
    "(default: the background's, if that has two dimensions)",
)  # fmt: skip
PERIODIC = Option(
    "grid_periodic", one_of(("none", "lon", "lat", "both")), None,
    "its periodic axes: none, lon, lat or both (default: lon if that circles the globe)",
)  # fmt: skip
OPTIONS: list[Option[Any]] = [GRID, PERIODIC]


def is_file(background: Any) -> bool:
    return isinstance(background, os.PathLike) or (isinstance(background, str) and not is_number(background))


def read_background(background: Any) -> Field | float:
    if is_file(background):
        return read_field(os.fspath(background))
    field = Field.of(background, "the background")
    if np.ndim(background):
        return field
    if not np.isfinite(field.values[0]):
        raise InputError(f"-background takes a finite number or a file, not {background}.")
    return float(field.values[0])


def read_plane(settings: Settings, background: Field | float | None) -> Plane | None:
    """The two-dimensional grid, if the options or the background describe one."""
    if (name := settings.get(GRID)) is None:
        if not isinstance(background, Field) or background.values.ndim == 1:
            return None
        field = background
    elif shape := re.fullmatch(r"(\d{1,5})[x×,](\d{1,5})", name):
        field = Field(f"-grid {name}", np.broadcast_to(0.0, (int(shape[1]), int(shape[2]))))
    else:
        field = read_field(name)
    if field.values.ndim != 2:
        raise InputError(f"{field.source} has the shape {field.values.shape}. Give one field, at a single time.")
    sea = ~np.isnan(field.values)
    if not sea.any():
        raise InputError(f"{field.source} has only missing values, so the grid has no sea point.")
    rows, columns = (np.arange(size, dtype=float) for size in sea.shape)
    lat, lon = field.axes or (Axis("lat", rows), Axis("lon", columns))
    spacing = abs(lon.values[-1] - lon.values[0]) / (len(columns) - 1)
    circles = lon.in_degrees and abs(spacing * len(columns) - 360) < 0.01 * spacing
    periodic = settings[PERIODIC.with_default("lon" if circles else "none")]
    lat, lon = (replace(axis, periodic=periodic in (axis.name, "both")) for axis in (lat, lon))
    return Plane(lat, lon, sea)
