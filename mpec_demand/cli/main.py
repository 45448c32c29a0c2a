"""The command's arguments and exit statuses."""

import argparse
import io
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from ..errors import InputError
from . import commands

INTERRUPTED = 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mpec-demand",
        description="Estimate differentiated-products demand and supply as one nonlinear program.",
        epilog="Exit status: 0 done, 2 bad input, 3 not converged (outputs are still written).",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('mpec-demand')}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, description: str, example: str = "solver.form=full") -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=description, description=description, allow_abbrev=False)
        sub.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the outputs")
        sub.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help=f"override a key, as in {example}"
        )
        sub.add_argument("--quiet", action="store_true", help="print errors only")
        sub.set_defaults(run=getattr(commands, name))
        return sub

    for name, description in (
        ("solve", "estimate a model"),
        ("evaluate", "write the same outputs at the given parameter values, without optimising"),
    ):
        command(name, description).add_argument("model", type=Path, metavar="MODEL", help="a model file")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # A label must not crash a console that cannot show it.
    options = build_parser().parse_args(arguments)
    try:
        return int(options.run(options))
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return commands.BAD_INPUT
    except MemoryError:
        print('Error: out of memory. Use solver.form = "condensed", or fewer agents.', file=sys.stderr)
        return commands.BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return INTERRUPTED
