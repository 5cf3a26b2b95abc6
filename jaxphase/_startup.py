"""Ends the command quietly on Ctrl-C during its imports, which come before any of its own code."""

import os
import signal
import sys
import threading
from types import FrameType

INTERRUPTED = 130


def _is_the_command() -> bool:
    # While `python -m NAME` imports its package, the name is only among the original arguments.
    program = sys.argv[0] if sys.argv else ""
    program = sys.orig_argv[-len(sys.argv)] if program == "-m" else program
    return os.path.basename(program).removesuffix(".exe") == "jaxphase"


def _leave(number: int, frame: FrameType | None) -> None:
    os._exit(INTERRUPTED)


def restore_interrupts() -> None:
    """From here on, Ctrl-C raises `KeyboardInterrupt` as usual."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)


if (
    _is_the_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
):
    signal.signal(signal.SIGINT, _leave)
