"""Observation files, told apart by content. A new format is one file and one entry in `READERS`."""

from collections.abc import Callable
from pathlib import Path

from petda.errors import InputError
from petda.io import observations_csv, observations_dart
from petda.io.files import head, is_netcdf
from petda.observations.records import Records

# The first whose test accepts the file's first bytes reads it; CSV is what remains.
READERS: list[tuple[Callable[[bytes], bool], Callable[[Path], Records]]] = [
    (observations_dart.recognises, observations_dart.read),
]


def read_observations(path: Path) -> Records:
    start = head(path)
    for recognises, read in READERS:
        if recognises(start):
            return read(path)
    if is_netcdf(start):
        raise InputError(f"{path} is NetCDF; petda reads observations from CSV and DART's ASCII sequences.")
    if b"obs_sequence" in start[:20]:
        raise InputError(f"{path} is a binary DART sequence. Write it as ASCII with DART's obs_sequence_tool.")
    return observations_csv.read(path)
