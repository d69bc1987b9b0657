"""`bms fit`: a cell file from logs or from a data sheet."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from host_sim.cli.options import Subparsers, number
from host_sim.errors import BmsError
from host_sim.files import check_outputs

if TYPE_CHECKING:
    from host_sim.fitting import DataSheet, Fit

_EXAMPLES = """examples:
  bms fit ocv.csv pulses.csv drive.csv --capacity-ah 2.9 --v-min 2.5 --v-max 4.2 --out cell.toml
  bms fit a.csv b.csv --start-soc b.csv=0.5 --capacity-ah 2.9 --v-min 2.5 --v-max 4.2 --out cell.toml
  bms fit --chemistry lfp --capacity-ah 100 --resistance-ohm 0.0008 --out cell.toml"""


def add_parser(subparsers: Subparsers) -> None:
    parser = subparsers.add_parser(
        "fit",
        help="make a cell file from logs or a data sheet",
        description="Fit one cell model to any mix of slow tests, pulse tests, drive cycles and ordinary cycles.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("logs", nargs="*", metavar="LOG", help="logs of one type of cell; none for a data-sheet cell")
    parser.add_argument("--out", type=Path, required=True, metavar="CELL.toml", help="the cell file to write")
    sheet = parser.add_argument_group("one cell's data sheet")
    sheet.add_argument("--capacity-ah", type=number(), required=True, metavar="Q", help="the charge from SOC 0 to 1")
    sheet.add_argument("--v-min", type=number(), metavar="V", help="discharge cut-off (default: by --chemistry)")
    sheet.add_argument("--v-max", type=number(), metavar="V", help="charge voltage (default: by --chemistry)")
    sheet.add_argument("--chemistry", type=str.lower, choices=("nmc", "nca", "lfp"), help="needed without logs")
    sheet.add_argument("--resistance-ohm", type=number(), metavar="R", help="without logs: 10 s DC resistance at 25 C")
    sheet.add_argument("--max-charge-a", type=number(), metavar="A", help="default: the most in the logs, or 0.5C")
    sheet.add_argument("--max-discharge-a", type=number(), metavar="A", help="default: the most in the logs, or 1C")
    sheet.add_argument("--name", help="the cell's name (default: that of the file)")
    logs = parser.add_argument_group("what the logs do not say")
    logs.add_argument(
        "--start-soc",
        "--initial-soc",
        type=_start,
        action="append",
        default=[],
        metavar="[LOG=]X",
        help="SOC at the first row of one log or of all, as a fraction; may be repeated (default: the fit finds it)",
    )
    logs.add_argument(
        "--temperature-c", type=number(-60, 120), default=25.0, metavar="T", help="for logs without one (default: 25)"
    )
    logs.add_argument("--cells", type=int, default=1, metavar="N", help="series cells, for logs of pack voltage only")
    parser.set_defaults(run=run)


def _start(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    return name, number(0, 1)(value)


def _starts(paths: list[str], given: list[tuple[str, float]]) -> list[float | None]:
    """Each log's start SOC. One given for a log, by its path or file name, beats one given for all."""
    starts: list[float | None] = [dict(given).get("")] * len(paths)
    for name, soc in (item for item in given if item[0]):
        named = [k for k, path in enumerate(paths) if name == Path(path).name or Path(name) == Path(path)]
        if not named:
            raise BmsError(f"--start-soc names {name}, which is not among the logs")
        for index in named:
            starts[index] = soc
    return starts


def _fit_logs(args: argparse.Namespace, sheet: "DataSheet") -> "Fit":
    from tqdm import tqdm

    from host_sim.fitting import STAGES, fit_cell
    from host_sim.logs import read_log

    if args.resistance_ohm is not None:
        raise BmsError("--resistance-ohm is for a cell without logs; leave it out, and the logs will give it")
    paths = list(dict.fromkeys(args.logs))
    starts = _starts(paths, args.start_soc)
    logs = [read_log(path) for path in paths]
    with tqdm(total=STAGES, desc="fitting", bar_format="{l_bar}{bar}| {elapsed}", leave=False, disable=None) as bar:
        return fit_cell(
            logs, sheet, start_soc=starts, temperature_c=args.temperature_c, cells=args.cells, stage_done=bar.update
        )


def run(args: argparse.Namespace) -> None:
    from host_sim.cell import save_cell
    from host_sim.fitting import DataSheet, cell_from_sheet, summarise

    check_outputs([args.out], args.logs)
    if args.out.suffix.lower() != ".toml" and args.out.is_file() and args.out.stat().st_size:
        raise BmsError(f"{args.out} exists and is not a .toml file; --out names the cell file to write")
    sheet = DataSheet(
        capacity_ah=args.capacity_ah,
        v_min=args.v_min,
        v_max=args.v_max,
        chemistry=args.chemistry or "",
        max_charge_a=args.max_charge_a,
        max_discharge_a=args.max_discharge_a,
        name=args.name or args.out.stem,
    )
    fit = _fit_logs(args, sheet) if args.logs else cell_from_sheet(sheet, args.resistance_ohm)
    save_cell(fit.cell, args.out, fit.notes)
    print(f"{summarise(fit)}\n\nWrote {args.out}")
