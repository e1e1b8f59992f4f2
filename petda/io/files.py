"""Opening inputs, and replacing outputs in one step."""

import codecs
import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from petda.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextlib.contextmanager
def _blaming(path: Path, action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot {action} {path}: {error.strerror or error}.") from None


def head(path: Path) -> bytes:
    """The start of a file, to tell its format by."""
    with _blaming(path, "read"), path.open("rb") as file:
        if not file.seekable():
            raise InputError(f"cannot read {path}: it is a pipe. Save it as a file first.")
        return file.read(4096)


def is_netcdf(start: bytes) -> bool:
    return start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"))


@contextlib.contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """UTF-8, unless a byte-order mark says otherwise. Other bytes can only be in labels, and become �."""
    start = head(path)
    encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in start:
        raise InputError(f"{path} is not a text file, nor a binary format that petda reads here.")
    with _blaming(path, "read"), path.open(encoding=encoding, errors="replace") as file:
        yield file


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


def _scratch_beside(target: Path) -> Path:
    return target.with_name(f".petda-{secrets.token_hex(6)}.part")


def check_writable(path: Path) -> None:
    with _blaming(path, "write"):
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder. Give a file name.")
        if not _is_device(path):
            probe = _scratch_beside(path.resolve())
            probe.touch()
            probe.unlink()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file that takes `path`'s place only once it is complete and on disk."""
    with _blaming(path, "write"):
        if _is_device(path):
            yield path
            return
        target = path.resolve()
        scratch = _scratch_beside(target)
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
