"""Text as editors and spreadsheets save it.

UTF-8, UTF-16 and UTF-32 are recognised with or without a byte-order mark. Nothing tells one legacy code page
from another, so their bytes are kept as lone surrogates: harmless in a comment or a title, while a reader
refuses them in a value, with `UNDECODED`.
"""

import codecs
import re
import shlex
from pathlib import Path

from ...runtime.errors import InputError
from .caches import look_afresh

UNDECODED = re.compile("[\udc80-\udcff]")
NOT_UTF8 = "has characters in an unknown encoding; save the file as UTF-8"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_CONTAINERS = {
    b"PK\x03\x04": "a zip archive, such as a spreadsheet or a word processor saves",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"{\\rtf": "rich text",
    b"\x1f\x8b\x08": "compressed with gzip",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"version https://git-lfs": "a Git LFS pointer",
    HDF5_SIGNATURE: "an HDF5 file",
}


def read_failure(path: Path, error: OSError) -> InputError:
    """The message for a file that cannot be opened or read."""
    reasons = {FileNotFoundError: "no such file", IsADirectoryError: "it is a folder"}
    return InputError(f"cannot read {path}: {reasons.get(type(error)) or error.strerror or error}")


def read_bytes(path: Path, count: int = -1) -> bytes:
    """The file, or its first `count` bytes."""
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} is not a valid file name")
    look_afresh(path)
    try:
        with path.open("rb") as stream:
            return stream.read(count)
    except OSError as error:
        raise read_failure(path, error) from error


def container(start: bytes) -> str | None:
    """What a file is, if its first bytes show a kind that people pass by mistake."""
    return next((kind for signature, kind in _CONTAINERS.items() if start.startswith(signature)), None)


def shown(text: str, most: int = 60) -> str:
    """A file's text for a message or a terminal: one short line without control characters."""
    line = "".join(letter if letter.isprintable() else "?" for letter in " ".join(text[: 9 * most].split()))
    return line if len(line) <= most else line[: most - 1] + "…"


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    # Without a mark, the zero bytes of the first ASCII letters show the width and the byte order.
    zeros = "".join("x" if byte else "0" for byte in data[:8])
    patterns = {"x000x000": "utf-32-le", "000x000x": "utf-32-be", "x0x0x0x0": "utf-16-le"}
    return (patterns | {"0x0x0x0x": "utf-16-be"}).get(zeros, "utf-8")


def decode(path: Path, data: bytes) -> str:
    """The text in the content of `path`, with its line ends as they are."""
    if kind := container(data):
        raise InputError(f"{path} is not plain text: it is {kind}")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is damaged: byte {error.start} is not valid {encoding.upper()}") from error
    return text.lstrip("\ufeff").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z


def command_text(*words: object) -> str:
    """A command of denseqcd for a message, in backquotes, which a shell reads as these words."""
    return f"`{shlex.join(['denseqcd', *map(str, words)])}`"
