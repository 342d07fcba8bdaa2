"""Replace a file so that a crash at any moment leaves either the old or the new one, whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import RunError


def partial_path(path: Path) -> Path:
    """Where the new content of `path` grows. The name is fixed, so a later try overwrites a dead one's."""
    return path.with_name(f".{path.name}.partial")


def write_failure(path: Path, error: OSError) -> RunError:
    """The message for a write to `path` that failed."""
    return RunError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}")


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(path: Path) -> None:
    """Flush the partial file to the disk and give it its final name."""
    _flush(partial_path(path))
    partial_path(path).replace(path)
    with suppress(OSError):  # some network file systems cannot flush a folder
        _flush(path.parent)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name to write to, which becomes `path` if the block ends without an error. One rank only."""
    try:
        yield partial_path(path)
        publish(path)
    except OSError as error:
        raise write_failure(path, error) from error
    finally:
        with suppress(OSError):
            partial_path(path).unlink()
