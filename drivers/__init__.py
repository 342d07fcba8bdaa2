"""The programs. Their interface is their command line, not their Python names."""

from ..lattice import job as job  # first, so that the thread limit is set before NumPy loads

__all__: list[str] = []
