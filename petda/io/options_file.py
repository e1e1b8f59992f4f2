"""Options files: `-name value` pairs, with # comments."""

import re
import shlex
from collections.abc import Iterable
from pathlib import Path

from petda.errors import InputError
from petda.io.files import open_text

_MAX_DEPTH = 16


def _is_name(word: str) -> bool:
    return re.match(r"--?[A-Za-z]", word) is not None and word.lower() not in ("-inf", "-nan", "-infinity")


def parse(words: Iterable[str], where: str, depth: int = 0) -> dict[str, str]:
    """Names and values, where a later one wins and `-options_file` stands for that file's options."""
    pairs: list[list[str]] = []
    for word in words:
        if _is_name(word):
            pairs.append([word])
        elif pairs and len(pairs[-1]) == 1:
            pairs[-1].append(word)
        else:
            raise InputError(
                f"{where}: '{word[:60]}' belongs to no option. Names start with a dash, lists are joined by "
                "commas, and a value with spaces needs quotes."
            )
    options: dict[str, str] = {}
    for name, *value in pairs:
        if name.lower() == "-options_file":
            if not value:
                raise InputError(f"{where}: -options_file takes a file.")
            options |= read_options(Path(value[0]), depth + 1)
        elif not re.fullmatch(r"-\w+", name, re.ASCII):
            meant = "-" + name.lstrip("-").replace("-", "_").replace("=", " ")
            raise InputError(f"{where}: '{name[:60]}' is not an option's name. Did you mean {meant[:60]}?")
        else:
            options[name[1:].lower()] = "".join(value)
    return options


def split(text: str, where: str) -> list[str]:
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.escape, lexer.quotes = True, "", '"'
    try:
        return list(lexer)
    except ValueError:
        raise InputError(f"{where}: a quotation mark is not closed.") from None


def read_options(path: Path, depth: int = 0) -> dict[str, str]:
    if depth > _MAX_DEPTH:
        raise InputError(f"{path} includes itself through -options_file.")
    options: dict[str, str] = {}
    with open_text(path) as file:
        for number, line in enumerate(file, 1):
            where = f"{path}, line {number}"
            options |= parse(split(line, where), where, depth)
    return options
