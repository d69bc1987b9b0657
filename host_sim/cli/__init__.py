"""The `bms` command.

Each module here that has `add_parser(subparsers)` is a subcommand. It sets `run` as a parser default, and keeps heavy
imports inside `run` so that `--help` is quick. `run(args)` returns an exit status, or None for success.
"""

import argparse
import importlib
import os
import pkgutil
import sys
from collections.abc import Sequence

from host_sim.errors import BmsError

_EXAMPLES = """examples:
  bms simulate
  bms replay drive.csv --cell panasonic-18650pf --out estimates.csv
  bms COMMAND --help"""


class _Parser(argparse.ArgumentParser):
    """Keeps the line breaks of examples, in every subcommand too."""

    def _get_formatter(self) -> argparse.HelpFormatter:
        return argparse.RawDescriptionHelpFormatter(self.prog)


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"bms-core {version('bms-core')}")
        parser.exit()


def build_parser(command: str | None = None) -> argparse.ArgumentParser:
    """The parser for `command` alone if that names one, otherwise for all of them."""
    parser = _Parser(prog="bms", description="Battery state estimation, on the desktop and a board.", epilog=_EXAMPLES)
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    names = [module.name for module in pkgutil.iter_modules(__path__)]
    for name in [command] if command in names else names:
        module = importlib.import_module(f"{__name__}.{name}")
        if hasattr(module, "add_parser"):
            module.add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    parser = build_parser(words[0] if words else None)
    args = parser.parse_args(words)
    if "run" not in args:
        parser.print_help()
        return 2
    try:
        status = args.run(args) or 0
        sys.stdout.flush()
    except BmsError as error:
        print(f"bms: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("bms: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return int(status)
