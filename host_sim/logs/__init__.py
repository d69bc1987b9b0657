"""Recorded logs: the `Log` type, and reading one from a file."""

from host_sim.logs.log import Log
from host_sim.logs.reader import read_log

__all__ = ["Log", "read_log"]
