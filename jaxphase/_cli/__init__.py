"""The `jaxphase` command."""

import argparse
import logging
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxphase._cli import cache, demo, hologram, learn, ptycho, reconstruct, solve, structure
from jaxphase._cli.outputs import say
from jaxphase._cli.wording import in_flags
from jaxphase._saving.outputs import reserved
from jaxphase._startup import INTERRUPTED, interruptible
from jaxphase._util.advice import worded
from jaxphase._version import __version__

_BAD_INPUT, _FAILED = 2, 3
_EXIT_CODES = "exit codes: 0 solved, 1 ran but not solved, 2 bad input, 3 failed, 130 interrupted"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    if not cache.is_about_the_cache(message):
        say(f"warning: {message}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    parser = _Parser(
        prog="jaxphase", description="Recover signals from Fourier magnitudes.", epilog=_EXIT_CODES
    )
    parser.add_argument("--version", action="version", version=f"jaxphase {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    modules = {"demo": demo, "solve": solve, "structure": structure, "learn": learn}
    modules |= {"reconstruct": reconstruct, "hologram": hologram, "ptycho": ptycho}
    for name, module in modules.items():
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, epilog=_EXIT_CODES
        )
        module.add_arguments(command)
        command.add_argument("--key", type=int, default=0, help="random seed (default 0)")
        command.add_argument("--json", action="store_true", help="print the summary as JSON")
        command.add_argument("--quiet", action="store_true", help="show no progress")
        command.add_argument("--no-cache", action="store_true", help="keep no compiled programs")
        command.set_defaults(run=module.run)
    for library in ("fabio", "tifffile"):
        logging.getLogger(library).setLevel(logging.CRITICAL)  # Their failures are reported once.

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        try:
            with interruptible():
                options = parser.parse_args(sys.argv[1:] if arguments is None else arguments)
                outputs = getattr(options, "output", None), options.plot
                with (
                    cache.compiled_programs(not options.no_cache),
                    reserved(outputs),
                    worded(in_flags(options)),
                ):
                    return options.run(options)
        except KeyboardInterrupt:
            say("interrupted; finished chunks and checkpoints are kept for the same command.")
            return INTERRUPTED
        except OSError as error:
            say(
                f"error: {error.filename}: {error.strerror}."
                if error.filename
                else f"error: {error}"
            )
            return _BAD_INPUT
        except (ValueError, TypeError, ImportError) as error:
            say(f"error: {error}")
            return _BAD_INPUT
        except Exception as error:  # Python's own exit code, 1, would read as "not solved".
            say(f"failed: {type(error).__name__}: {error}")
            return _FAILED
