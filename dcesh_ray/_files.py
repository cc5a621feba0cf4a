"""The one place that turns a user's file, a program or a topology, into text."""

from __future__ import annotations

import codecs
import os
import re
import sys
from pathlib import Path

from dcesh_ray._errors import DceshError, did_you_mean

MAX_BYTES = 16 * 2**20

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32-LE",
    codecs.BOM_UTF32_BE: "UTF-32-BE",
    codecs.BOM_UTF16_LE: "UTF-16-LE",
    codecs.BOM_UTF16_BE: "UTF-16-BE",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_LINE_END = re.compile(r"\r+\n|\r")


def display_name(path: str | os.PathLike[str]) -> str:
    """Return the name by which errors call this file."""
    return "<stdin>" if path == "-" else os.fspath(path)


def read_text(path: str | os.PathLike[str], error: type[DceshError]) -> str:
    """Read a file, or standard input for `-`, as text with `\\n` line ends.

    Any reason why it cannot be read is raised as `error`, with a message of one line.
    """
    name = display_name(path)
    try:
        data = _read_bytes(path)
    except FileNotFoundError:
        raise error(f"{name}: no such file{_nearest_file(Path(path))}") from None
    except IsADirectoryError:
        raise error(f"{name}: this is a folder, not a file") from None
    except (OSError, ValueError) as failure:
        reason = getattr(failure, "strerror", None) or str(failure)
        raise error(f"{name}: cannot be read: {reason.lower()}") from None
    if len(data) > MAX_BYTES:
        raise error(f"{name}: the file is larger than the limit of {MAX_BYTES // 2**20} MiB")

    encoding = _encoding(data)
    if _CONTROL.search(data.decode(encoding, "replace")):
        raise error(f"{name}: this is a binary file, not text")
    try:
        text = _tidy(data.decode(encoding))
    except UnicodeDecodeError as failure:
        before = _tidy(data[: failure.start].decode(encoding)).split("\n")
        raise error(
            f"{name}:{len(before)}:{len(before[-1]) + 1}: byte 0x{data[failure.start]:02X} is not "
            f"valid {encoding}, so the file has another encoding; save it as UTF-8"
        ) from None
    if not text.strip():
        raise error(f"{name}: the file is empty")
    return text


def _read_bytes(path: str | os.PathLike[str]) -> bytes:
    if path != "-":
        with open(path, "rb") as file:
            return file.read(MAX_BYTES + 1)
    return sys.stdin.buffer.read(MAX_BYTES + 1) if sys.stdin else b""


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, the zero bytes of the first character show the encoding, as YAML specifies.
    match [byte == 0 for byte in data[:4]]:
        case [True, True, True, False]:
            return "UTF-32-BE"
        case [False, True, True, True]:
            return "UTF-32-LE"
        case [True, False, *_]:
            return "UTF-16-BE"
        case [False, True, *_]:
            return "UTF-16-LE"
    return "UTF-8"


def _tidy(text: str) -> str:
    # Ctrl-Z is the end mark that some Windows tools append.
    return _LINE_END.sub("\n", text.lstrip("\ufeff").removesuffix("\x1a"))


def _nearest_file(path: Path) -> str:
    try:
        return did_you_mean(path.name, os.listdir(path.parent))
    except OSError:
        return ""
