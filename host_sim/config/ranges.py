"""Settings that must lie within a range."""

from dataclasses import field, fields
from numbers import Integral, Real
from typing import Any

from host_sim.errors import BmsError


def ranged(default: float | None, low: float, high: float, *, whole: bool = False) -> Any:
    """A dataclass field that `check_ranges` holds between `low` and `high`."""
    return field(default=default, metadata={"range": (low, high), "whole": whole})


def check_ranges(settings: Any) -> None:
    for item in fields(settings):
        value = getattr(settings, item.name)
        if "range" not in item.metadata or (value is None and item.default is None):
            continue
        low, high = item.metadata["range"]
        kind, noun = (Integral, "a whole number") if item.metadata["whole"] else (Real, "a number")
        if isinstance(value, bool) or not isinstance(value, kind) or not low <= value <= high:
            raise BmsError(f"{item.name} is {value!r}; it must be {noun} from {low:.10g} to {high:.10g}")
