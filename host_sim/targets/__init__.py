"""The places where the core can run: CPython, MicroPython's unix port, an emulated Pico or a board."""

from collections.abc import Iterator
from contextlib import contextmanager

from host_sim.config import Config
from host_sim.errors import BmsError
from host_sim.targets.core import Core, CPythonCore

__all__ = ["Core", "open_core"]


@contextmanager
def open_core(target: str, config: Config) -> Iterator[Core]:
    """Start a fresh core on `target`. Nothing that `bms flash` put there is changed."""
    if target != "cpython":
        raise BmsError(f"unknown target {target!r}")
    yield CPythonCore(config)
