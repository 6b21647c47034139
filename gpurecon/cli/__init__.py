"""The ``gpurecon`` command. Each subcommand only parses, calls and writes.

Arguments go in; files, a few printed lines and an exit status come out. Each name in `_COMMANDS`
is a module whose docstring is its help. It defines ``add_arguments(parser)`` and ``run(options)``,
or lists subcommands in ``COMMANDS``. Modules import slow libraries inside ``run``, so that
``--help`` starts quickly. Read `main` here, then `common/options.py`, then any one command.
"""

from __future__ import annotations

import argparse
import atexit
import gc
import importlib
import logging
import sys
from collections.abc import Sequence
from typing import NoReturn

from gpurecon.cli.common.printing import USER_FAULT, FlagFormatter, report_failures
from gpurecon.errors import GpureconError, first_line
from gpurecon.io.atomic import refusal_line
from gpurecon.version import __version__

__all__ = ["main"]

_COMMANDS = (
    "demo",
    "trace",
    "review",
    "predict",
    "train",
    "compare",
    "extract",
    "info",
    "measure",
    "regions",
    "segment",
    "spines",
    "nuclei",
    "cultures",
    "cultures-fit",
    "doctor",
)
# Importing torch makes a million objects. Searching them for garbage takes a fifth of a short run.
_OBJECTS_BETWEEN_COLLECTIONS = 10_000
_INTERRUPTED = 130  # a shell's exit status for Ctrl-C


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(USER_FAULT, f"{self.prog}: {message}; see {self.prog} --help\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    options = _parser().parse_args(arguments)
    logger = logging.getLogger("gpurecon")
    old_level, old_propagate = logger.level, logger.propagate
    handler = logging.StreamHandler()
    handler.setFormatter(FlagFormatter())
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if options.quiet else logging.INFO)
    logger.propagate = False
    if arguments is None:  # run from a shell, so no caller shares the garbage collector
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
        atexit.register(gc.freeze)
    try:
        return options.run(options) or 0
    except GpureconError as error:
        return report_failures([str(error)])
    except OSError as error:
        if not error.errno:
            raise
        return report_failures([refusal_line(error)])
    except (MemoryError, RuntimeError) as error:
        # torch reports a lack of the host's memory as a plain RuntimeError.
        if not isinstance(error, MemoryError) and "can't allocate memory" not in str(error):
            raise
        remedy = "check the voxel size, or work on a smaller part of the input"
        return report_failures([f"out of memory ({first_line(error)}); {remedy}"])
    except KeyboardInterrupt:
        print("gpurecon: interrupted", file=sys.stderr)
        return _INTERRUPTED
    finally:
        logger.removeHandler(handler)
        logger.setLevel(old_level)
        logger.propagate = old_propagate


def _parser() -> argparse.ArgumentParser:
    about = "Neuron reconstruction and measurement from light microscopy."
    # Abbreviated flags would stop working whenever a flag is added.
    parser = _Parser(prog="gpurecon", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"gpurecon {__version__}")
    _add_commands(parser, __name__, _COMMANDS)
    return parser


def _add_commands(parser: argparse.ArgumentParser, package: str, names: Sequence[str]) -> None:
    """Add a subcommand to ``parser`` for each of the modules of ``package`` with these names."""
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in names:
        module = importlib.import_module(f"{package}.{name.replace('-', '_')}")
        summary = module.__doc__
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if hasattr(module, "COMMANDS"):
            _add_commands(command, module.__name__, module.COMMANDS)
            continue
        module.add_arguments(command)
        command.add_argument("--quiet", action="store_true", help="no progress bars or notes")
        command.set_defaults(run=module.run)
