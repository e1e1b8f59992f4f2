"""DART's ASCII observation sequences."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from petda.errors import InputError
from petda.io.files import open_text
from petda.observations.clock import Times, seconds_of
from petda.observations.records import Records

_MISSING = -888888.0
_CALENDAR_ZERO = seconds_of("1601-01-01")
# DART's own flag marks rejections from 4 up, and its default threshold for the provider's flag is 3.
_WORST_GOOD_FLAG = 3


def recognises(start: bytes) -> bool:
    return re.match(rb"(\xef\xbb\xbf)?\s*obs_sequence", start) is not None


class _Lines:
    """The non-empty lines of a file, which knows the number of the last one given."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = ((number, line.strip()) for number, line in enumerate(lines, 1) if line.strip())
        self.number = 0

    def take(self) -> str:
        """The next line, or an empty one at the end of the file."""
        self.number, line = next(self._lines, (self.number, ""))
        return line

    def expect(self, pattern: str, what: str) -> re.Match[str]:
        line = self.take()
        if not (match := re.fullmatch(pattern, line)):
            raise ValueError(f"expected {what}, but found '{line[:40]}'" if line else "the file is cut short")
        return match

    def real(self) -> float:
        return _real(self.expect(r"\S+", "a number")[0])


def _real(text: str) -> float:
    value = float(text.lower().replace("d", "e"))
    return np.nan if value == _MISSING else value


@dataclass(frozen=True)
class _Header:
    types: dict[int, str]
    copies: int
    observed_copy: int
    flags: int
    count: int


def _read_header(lines: _Lines) -> _Header:
    lines.expect("obs_sequence", "obs_sequence")
    lines.expect("obs_(type|kind)_definitions", "obs_type_definitions")
    defined = int(lines.expect(r"\d+", "the number of types")[0])
    types = [lines.expect(r"(\d+)\s+(\S+)", "a type's number and name").groups() for _ in range(defined)]
    copies, flags = map(int, lines.expect(r"num_copies:\s*(\d+)\s+num_qc:\s*(\d+)", "num_copies").groups())
    count = int(lines.expect(r"num_obs:\s*(\d+)\s+max_num_obs:\s*\d+", "num_obs")[1])
    names = [lines.expect(".+", "a name")[0].lower() for _ in range(copies + flags)]
    observed = next((k for k, name in enumerate(names[:copies]) if "observation" in name), None)
    if observed is None:
        raise ValueError("no copy is called 'observation', so the file holds no observed values")
    lines.expect(r"first:\s*-?\d+\s+last:\s*-?\d+", "first and last")
    return _Header({int(kind): name for kind, name in types}, copies, observed, flags, count)


def read(path: Path) -> Records:
    with open_text(path) as file:
        lines = _Lines(file)
        try:
            header = _read_header(lines)
            rows = list(_read_observations(lines, header))
        except ValueError as error:
            raise InputError(f"{path}, line {lines.number}: {error}.") from None
    line, value, flag, around, kind, seconds, variance = np.array(rows, dtype=float).reshape(-1, 7).T
    records = Records(
        str(path),
        value,
        time=Times(seconds, "elapsed", _CALENDAR_ZERO),
        index=np.where(kind < 0, -kind - 1, np.nan),
        around=around,
        variance=variance,
        type=np.array([header.types.get(int(k), "") for k in kind], dtype=str),
        rejected=flag > _WORST_GOOD_FLAG,
        lines=line.astype(int),
    )
    records.refuse((kind >= 0) & ((around < 0) | (around > 1)), around, "the location {} is outside [0, 1].")
    return records


def _read_observations(lines: _Lines, header: _Header) -> Iterator[tuple[float, ...]]:
    line = lines.take()
    for done in range(header.count):
        if not line.startswith("OBS"):
            raise ValueError(f"the header promises {header.count} observations, but there are {done}")
        first_line = lines.number
        values = [lines.real() for _ in range(header.copies + header.flags)]
        lines.expect(r"(-?\d+\s*){3}", "three links")
        lines.expect("obdef", "obdef")
        space = lines.expect(r"loc\w+", "the kind of location")[0]
        place = lines.expect(".+", "a location")[0]
        lines.expect("kind", "kind")
        kind = int(lines.expect(r"-?\d{1,12}", "the observation's kind")[0])
        if kind >= 0 and space != "loc1d":
            raise ValueError(f"a {space} location cannot be placed on the model's periodic line, which takes loc1d")
        # Some kinds put lines of their own here, so only the last two are sure: the time and the variance.
        time = variance = ""
        while (line := lines.take()) and not line.startswith("OBS"):
            time, variance = variance, line
        if not (clock := re.fullmatch(r"(\d{1,12})\s+(\d{1,12})", time)):
            raise ValueError("an observation does not end with its time and variance; the file may be cut short")
        yield (
            first_line,
            values[header.observed_copy],
            max((flag for flag in values[header.copies :] if flag > 0), default=0.0),
            _real(place) if space == "loc1d" else np.nan,
            kind,
            int(clock[1]) + 86400 * int(clock[2]),
            _real(variance),
        )
    if line:
        raise ValueError(f"there are more observations than the {header.count} that the header promises")
