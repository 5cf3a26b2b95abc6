"""Ctrl-C while a compiled program waits for the host.

XLA turns whatever a callback raises into an error of its own, which `except Exception` swallows.
So an interrupted callback ends its work and returns a blank, and the interrupt is raised again
once the program has returned. A program that calls again, as in a `scan`, gets blanks until then.
"""

import _thread
import concurrent.futures
import contextlib
import dataclasses
import faulthandler
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from jaxphase._backend import parallel

_POLL_SECONDS = 0.1
# A loop that waits for an answer would take blanks for ever, so after this long it gets an error.
_MOST_BLANK_SECONDS = 5.0


@dataclasses.dataclass
class _Interrupt:
    """One that is yet to be raised. Until then the main thread stays at the same `place`."""

    place: tuple[FrameType | None, int]
    began: float
    last_seen: float


_pending: _Interrupt | None = None
_listening = threading.Lock()


def _place_of_main() -> tuple[FrameType | None, int]:
    """Where the main thread is, or where it called the program that has called back."""
    current = sys._current_frames().get(threading.main_thread().ident or 0)
    frame = _caller_of_callback(current) or current
    return frame, frame.f_lasti if frame else 0


def _caller_of_callback(frame: FrameType | None) -> FrameType | None:
    while frame is not None and frame.f_code.co_name != "_wrapped_callback":
        frame = frame.f_back
    return frame and frame.f_back


def _raise_on_return(caller: FrameType) -> None:
    """A signal would be handled within the callback. A trace function can wait for the caller."""

    def interrupt(*_: Any) -> None:
        global _pending
        _pending, caller.f_trace, caller.f_trace_opcodes = None, None, False
        raise KeyboardInterrupt

    caller.f_trace, caller.f_trace_opcodes = interrupt, True
    sys.settrace(lambda *_: None)


@contextlib.contextmanager
def _listener() -> Iterator[Callable[[], bool]]:
    """Whether Ctrl-C was pressed, for one of XLA's threads. Python itself tells only the main
    thread, which may be stuck in the program.
    """
    is_foreign = threading.current_thread().name.startswith("Dummy")
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (is_foreign and is_usual and os.name == "posix" and _listening.acquire(False)):
        yield lambda: False
        return
    heard, told = os.pipe()
    os.set_blocking(heard, False)
    os.set_blocking(told, False)
    faulthandler.register(signal.SIGINT, told, all_threads=False, chain=True)

    def is_pressed() -> bool:
        try:
            os.read(heard, 2**16)
        except BlockingIOError:
            return False
        # A main thread that is free has raised the interrupt by now, and this work is not its.
        place = _place_of_main()
        time.sleep(_POLL_SECONDS)
        return place == _place_of_main()

    try:
        yield is_pressed
    finally:
        faulthandler.unregister(signal.SIGINT)
        os.close(heard)
        os.close(told)
        _listening.release()


def interruptible(work: Callable[[], list[Any]], blank: Callable[[], list[Any]]) -> list[Any]:
    """In a callback: `work()` on a thread of its own, or after Ctrl-C `blank()`."""
    global _pending
    abandoned, now = threading.Event(), time.monotonic()

    def run() -> list[Any]:
        parallel.abandoned.set(abandoned)
        return work()

    if not (_pending and now < _pending.last_seen + 1 and _pending.place == _place_of_main()):
        _pending = None
        try:
            with _listener() as is_pressed:
                outcome = parallel.in_thread(run)
                while not is_pressed():
                    if concurrent.futures.wait([outcome], _POLL_SECONDS).done:
                        return outcome.result()
        except KeyboardInterrupt:
            pass
        finally:
            abandoned.set()
        _pending = _Interrupt(_place_of_main(), time.monotonic(), now)
    _pending.last_seen = time.monotonic()
    if now > _pending.began + _MOST_BLANK_SECONDS:
        raise InterruptedError("solve was interrupted, but the program around it would not end.")
    if threading.current_thread() is not threading.main_thread():
        _thread.interrupt_main()
    elif (caller := _caller_of_callback(sys._getframe())) is None:
        raise KeyboardInterrupt
    else:
        _raise_on_return(caller)
    return blank()
