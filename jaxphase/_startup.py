"""How the command takes signals, from its imports on, which come before any of its own code."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from types import FrameType

INTERRUPTED = 130


def _is_the_command() -> bool:
    # While `python -m NAME` imports its package, the name is only among the original arguments.
    program = sys.argv[0] if sys.argv else ""
    program = sys.orig_argv[-len(sys.argv)] if program == "-m" else program
    return os.path.basename(program).removesuffix(".exe") == "jaxphase"


def _leave(number: int, frame: FrameType | None) -> None:
    os._exit(INTERRUPTED)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Within this block Ctrl-C raises `KeyboardInterrupt`, and so does a scheduler's SIGTERM."""
    if signal.getsignal(signal.SIGINT) is _leave:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


if (
    _is_the_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
):
    signal.signal(signal.SIGINT, _leave)
