"""Geometry, fields, the Wilson operator and gauge files."""

from . import job as job  # first, so that the thread limit is set before NumPy loads
from .errors import ConvergenceError, InputError, RunError
from .gauge import GaugeField
from .geometry import Lattice
from .io.gauge_files import read_gauge, write_gauge
from .io.tables import read_table, write_table
from .wilson import WilsonOperator

__all__ = [
    "ConvergenceError",
    "GaugeField",
    "InputError",
    "Lattice",
    "RunError",
    "WilsonOperator",
    "read_gauge",
    "read_table",
    "write_gauge",
    "write_table",
]
