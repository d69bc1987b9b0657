"""The kinds of field that a table of settings has, and the check of their values."""

from collections.abc import Sequence
from dataclasses import field, fields
from numbers import Integral, Real
from typing import Any

from host_sim.errors import BmsError


def ranged(default: float | None, low: float, high: float, doc: str = "", *, whole: bool = False) -> Any:
    """A number from `low` to `high`."""
    return field(default=default, metadata={"doc": doc, "range": (low, high), "whole": whole})


def choice(default: str | None, options: Sequence[str], doc: str) -> Any:
    return field(default=default, metadata={"doc": doc, "options": tuple(options)})


def flag(default: bool, doc: str) -> Any:
    return field(default=default, metadata={"doc": doc, "flag": True})


def listed(default: tuple[Any, ...], doc: str) -> Any:
    """A list, kept as a tuple. The table that has it checks the items."""
    return field(default=default, metadata={"doc": doc, "list": True})


def section(kind: type, doc: str) -> Any:
    """A table of settings inside another."""
    return field(default_factory=kind, metadata={"doc": doc, "section": kind})


def check_ranges(settings: Any) -> None:
    for item in fields(settings):
        value, kind = getattr(settings, item.name), item.metadata
        if value is None and item.default is None:
            continue
        if "range" in kind:
            low, high = kind["range"]
            number, noun = (Integral, "a whole number") if kind["whole"] else (Real, "a number")
            if isinstance(value, bool) or not isinstance(value, number) or not low <= value <= high:
                raise BmsError(f"{item.name} is {value!r}; it must be {noun} from {low:.10g} to {high:.10g}")
        elif "options" in kind and value not in kind["options"]:
            raise BmsError(f"{item.name} is {value!r}; it must be one of {', '.join(kind['options'])}")
        elif "flag" in kind and not isinstance(value, bool):
            raise BmsError(f"{item.name} is {value!r}; it must be true or false")
        elif "list" in kind:
            if not isinstance(value, list | tuple):
                raise BmsError(f"{item.name} is {value!r}; it must be a list, in square brackets")
            object.__setattr__(settings, item.name, tuple(value))


def from_dict(kind: Any, table: dict[str, Any]) -> Any:
    """The inverse of `dataclasses.asdict`."""
    inner = {item.name: item.metadata["section"] for item in fields(kind) if "section" in item.metadata}
    return kind(**{key: from_dict(inner[key], value) if key in inner else value for key, value in table.items()})
