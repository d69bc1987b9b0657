"""Options that several commands share, and argument types that refuse values out of range."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from host_sim.config import Settings

Subparsers: TypeAlias = "argparse._SubParsersAction[Any]"

DEFAULT_CELL = "panasonic-18650pf"
_SETTINGS = ("step_s", "cells", "particles", "seed", "initial_soc")


def number(low: float = -math.inf, high: float = math.inf) -> Callable[[str], float]:
    """An argument type: a finite number from `low` to `high`."""

    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None
        if not (math.isfinite(value) and low <= value <= high):
            raise argparse.ArgumentTypeError(f"{text} is not between {low:g} and {high:g}")
        return value

    return parse


def add_cell_option(parser: argparse.ArgumentParser, *, required: bool = False) -> None:
    """`--cell`, for `load_cell(args.cell)`."""
    parser.add_argument(
        "--cell",
        required=required,
        default=DEFAULT_CELL,
        metavar="NAME|FILE",
        help="a built-in cell or a cell file" + ("" if required else " (default: %(default)s)"),
    )


def add_target_option(parser: argparse.ArgumentParser, *, required: bool = False) -> None:
    """`--target`, for `open_core(args.target, config)`. A command that requires one needs MicroPython."""
    boards = "micropython (the unix port), pico (emulated), or a serial port or pySerial URL"
    parser.add_argument(
        "--target",
        required=required,
        default="cpython",
        help="where the core runs: " + (boards if required else f"cpython (default), {boards}"),
    )


def add_settings_options(parser: argparse.ArgumentParser, *, cells: bool = True) -> None:
    """The options that `settings_from` reads. Pass `cells=False` where the input decides the cell count."""
    group = parser.add_argument_group("core settings")
    if cells:
        group.add_argument("--cells", type=int, metavar="N", help="cells in series, 1 to 32 (default: 1)")
    group.add_argument("--step-s", type=number(), metavar="S", help="the core's period, 0.01 to 60 (default: 1)")
    group.add_argument(
        "--initial-soc", type=number(0, 1), metavar="X", help="start SOC as a fraction (default: the core finds it)"
    )
    group.add_argument("--particles", type=int, metavar="N", help="particles in each filter (default: 64)")
    group.add_argument("--seed", type=int, metavar="S", help="seed of everything random (default: 1)")


def settings_from(args: argparse.Namespace) -> "Settings":
    """The default settings, changed by those options of `add_settings_options` that were given."""
    from host_sim.config import Settings

    given: dict[str, Any] = {name: getattr(args, name, None) for name in _SETTINGS}
    return Settings(**{name: value for name, value in given.items() if value is not None})


def add_out_option(parser: argparse.ArgumentParser) -> None:
    """`--out`, for commands that write one row a step."""
    parser.add_argument("--out", type=Path, metavar="CSV", help="write one row a step to this file")
