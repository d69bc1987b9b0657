"""`bms replay`: the core on a recorded log."""

import argparse
from pathlib import Path

from host_sim.cli import options
from host_sim.cli.output import print_notes, run_to_end

_DESCRIPTION = """Run the core on a recorded log with the columns
  time_s,current_a,voltage_v[,temperature_c][,cell1_v,...][,soc_ref]
Charge current is positive. soc_ref is only used for scoring."""

_EXAMPLE = """example:
  bms replay drive.csv --cell panasonic-18650pf --out estimates.csv"""


def add_parser(subparsers: options.Subparsers) -> None:
    parser = subparsers.add_parser(
        "replay", help="run the core on a recorded log", description=_DESCRIPTION, epilog=_EXAMPLE
    )
    parser.add_argument("log", type=Path, metavar="LOG", help="the log, a CSV file")
    options.add_cell_option(parser, required=True)
    options.add_target_option(parser)
    options.add_out_option(parser)
    options.add_report_option(parser)
    parser.add_argument(
        "--gap-s",
        type=options.number(0),
        metavar="S",
        help="take longer intervals as time switched off (default: an hour, or more for slow logs)",
    )
    options.add_settings_options(parser, cells=False)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from host_sim.cell import load_cell
    from host_sim.logs import read_log
    from host_sim.replay import Replay
    from host_sim.targets import open_core

    cell = load_cell(args.cell)
    job = Replay(read_log(args.log), cell, options.settings_from(args), args.gap_s)
    print_notes(job.notes)
    options.choose_target(args, job.steps, job.config["cells"])
    with open_core(args.target, job.config) as core:
        title = f"Replay of {args.log} as {cell.name}, on {args.target}"
        run_to_end(job.run(core), job.steps, title, args.out, args.report, job.notes)
