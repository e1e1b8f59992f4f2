"""Delimited text: rows with their line numbers, and columns of numbers."""

import contextlib
import csv
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from petda.errors import InputError
from petda.io.files import open_text

MISSING = {"", "na", "nan"}
Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Table:
    """`rows` yields each line's number and cells, but for empty lines and # comments."""

    path: Path
    rows: Iterator[Row]

    def numbers(self, cells: Sequence[str], lines: Sequence[int], what: str) -> np.ndarray:
        """The cells as floats, with NaN for missing ones."""
        with contextlib.suppress(ValueError):
            return np.array(cells, dtype=float)
        values = np.empty(len(cells))
        for k, cell in enumerate(cells):
            try:
                values[k] = np.nan if is_missing(cell) else float(cell)
            except ValueError:
                raise InputError(
                    f"{self.path}, line {lines[k]}: the {what} '{cell[:40]}' is not a number. "
                    "Use a decimal point, and leave a missing value empty."
                ) from None
        return values

    def check_width(self, row: Row, width: int) -> None:
        line, cells = row
        if len(cells) < width or any(cell.strip() for cell in cells[width:]):
            raise InputError(f"{self.path}, line {line}: {len(cells)} cells, where the header has {width}.")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in MISSING


def is_number(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


@contextlib.contextmanager
def open_table(path: Path) -> Iterator[Table]:
    with open_text(path) as file:
        lines = ("\n" if line.startswith("#") else line for line in file)
        start = list(itertools.islice(lines, 1))
        while start and not start[-1].strip() and (line := next(lines, None)) is not None:
            start.append(line)
        delimiter = next((mark for mark in ";\t" if start and mark in start[-1].strip()), ",")
        reader = csv.reader(itertools.chain(start, lines), delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            yield Table(path, ((reader.line_num, cells) for cells in reader if "".join(cells).strip()))
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: not valid CSV ({error}).") from None
