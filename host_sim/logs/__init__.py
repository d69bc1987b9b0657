"""Recorded logs: the `Log` type, and reading and writing one."""

from host_sim.logs.log import Log
from host_sim.logs.reader import read_log
from host_sim.logs.writer import write_log

__all__ = ["Log", "read_log", "write_log"]
