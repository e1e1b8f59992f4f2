"""Opening NetCDF files."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from petda.errors import InputError, import_extra


def netcdf4() -> ModuleType:
    return import_extra("netCDF4", "netcdf", "NetCDF")


@contextlib.contextmanager
def open_netcdf(path: Path) -> Iterator[Any]:
    try:
        with netcdf4().Dataset(path) as data:
            yield data
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot read {path} as NetCDF: {error}.") from None
