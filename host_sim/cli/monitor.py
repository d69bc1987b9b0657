"""`bms monitor`: a running board, live in the terminal."""

import argparse
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from host_sim.cli import options
from host_sim.errors import BmsError

if TYPE_CHECKING:
    from host_sim.monitor.recording import Recording
    from host_sim.monitor.watch import View

_REDRAW_S = 0.25
_LINE_S = 1.0
_LIVE_TRIPS = 3

_DESCRIPTION = """Show the cells, SOC, limits, faults and step time of a flashed board, until Ctrl-C.
The firmware is never stopped, and a board that goes away is waited for. Into a pipe it prints a line a second."""

_EXAMPLE = """examples:
  bms monitor --target /dev/ttyACM0 --out ride.csv
  bms monitor --target /dev/ttyACM0 --clear-faults"""


def add_parser(subparsers: options.Subparsers) -> None:
    parser = subparsers.add_parser(
        "monitor", help="watch a running board, and record it", description=_DESCRIPTION, epilog=_EXAMPLE
    )
    options.add_target_option(parser, required=True)
    parser.add_argument("--out", type=Path, metavar="CSV", help="record a new log for `bms replay` and `bms fit`")
    ending = parser.add_mutually_exclusive_group()
    ending.add_argument("--seconds", type=options.number(0), default=math.inf, metavar="S", help="stop after this long")
    ending.add_argument("--once", action="store_true", help="print one screen, with the whole fault history")
    ending.add_argument("--clear-faults", action="store_true", help="release latched faults, then as --once")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from rich.console import Console

    from host_sim.monitor.recording import Recording
    from host_sim.monitor.screen import screen
    from host_sim.monitor.watch import watch

    if args.out and (args.once or args.clear_faults):
        raise BmsError("--out records over time, so it does not go with --once or --clear-faults; use --seconds")
    recording = Recording(args.out) if args.out else None
    console, title = Console(highlight=False), f"BMS on {args.target}"
    with closing(watch(args.target, every_step=bool(recording), clear_faults=args.clear_faults)) as views:
        if args.once or args.clear_faults:
            console.print(screen(_after_steps(views, 2 * args.clear_faults), title, console.width))
            return
        show = _show_live if console.is_terminal and not console.is_dumb_terminal else _show_lines
        with suppress(KeyboardInterrupt):
            show(_follow(views, recording, args.seconds), title)
    if recording:
        rows = recording.rows
        print(f"Wrote {rows} rows to {args.out}" if rows else "Nothing was recorded: the board had no valid readings")


def _after_steps(views: Iterator["View"], steps: int) -> "View":
    """A fault whose cause remains has tripped again after two steps."""
    first = view = next(views)
    while not view.lost and view.snapshot.steps_since(first.snapshot) in range(steps):
        view = next(views)
    if view.lost:
        raise BmsError(view.lost)
    return view


def _follow(views: Iterable["View"], recording: "Recording | None", seconds: float) -> Iterator["View"]:
    end_s = math.inf
    for view in views:
        end_s = min(end_s, view.clock_s + seconds)
        if recording and not view.lost:
            recording.add(view.snapshot, view.clock_s)
        yield view
        if time.monotonic() >= end_s:
            return


def _thinned(views: Iterable["View"], period_s: float) -> Iterator["View"]:
    """At most one a period, and every change of the link or of the trips."""
    due_s, last = 0.0, None
    for view in views:
        now = (view.lost, view.snapshot.pack["trips"])
        if now != last or view.clock_s >= due_s:
            due_s, last = view.clock_s + period_s, now
            yield view


def _show_live(views: Iterable["View"], title: str) -> None:
    from rich.live import Live

    from host_sim.monitor.screen import screen

    with Live(auto_refresh=False) as live:
        for view in _thinned(views, _REDRAW_S):
            live.update(screen(view, f"{title} (Ctrl-C ends)", live.console.width, _LIVE_TRIPS), refresh=True)


def _show_lines(views: Iterable["View"], title: str) -> None:
    from host_sim.monitor.screen import line

    told: list[str] = []
    for view in _thinned(views, _LINE_S):
        for notice in [title, *view.notices]:
            if notice not in told:
                print(notice)
        told = [title, *view.notices]
        print(line(view), flush=True)
