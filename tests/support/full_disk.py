"""A stand-in for a full disk that needs no privileges."""

import resource
from contextlib import contextmanager


@contextmanager
def room_for(size):
    """Meanwhile, a write beyond `size` bytes of any file fails."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
