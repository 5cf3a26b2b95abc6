"""The compiled programs that the library keeps: one for each kind of arguments, up to a bound.

Every compiled kernel is a memory mapping, and XLA crashes when Linux has no more of them to give.
So the programs that were used longest ago are dropped. The user's own are never touched.
"""

import collections
import gc
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

import jax
import numpy as np

from jaxphase._backend.machine import share_of_mappings
from jaxphase._util.arrays import is_tracing

_MOST_PROGRAMS, _FEWEST_PROGRAMS, _MOST_SHARE = 256, 12, 0.45


class Program:
    """A jitted function that is called with one kind of arguments."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        # JAX keeps what it has compiled for as long as this wrapper lives.
        def wrapper(*args: Any) -> Any:
            return function(*args)

        wrapper.__name__ = wrapper.__qualname__ = function.__name__
        self.jitted = jax.jit(wrapper, **options)
        self._lock, self._is_new = threading.Lock(), True
        self._compiling: Future | None = None

    def prepare(self, start: Callable[[Callable[[], Any]], Future], *like: Any) -> None:
        """If it is new, trace it for arguments like these, and `start` to compile it."""
        with self._lock:
            if self._is_new and self._compiling is None:
                self._compiling = start(self.jitted.lower(*like).compile)

    def __call__(self, *args: Any) -> Any:
        if not self._is_new:
            return self.jitted(*args)
        # Other threads wait for the first call, and do not compile it too.
        with self._lock:
            if self._compiling is not None:
                wait([self._compiling])
            outputs = self.jitted(*args)
            _first_calls[0] += self._is_new
            self._is_new, self._compiling = False, None
            return outputs

    @property
    def is_new(self) -> bool:
        """Whether it has never run."""
        return self._is_new


_programs: collections.OrderedDict[Any, Program] = collections.OrderedDict()
_lock = threading.Lock()
_first_calls = [0]


def first_calls() -> int:
    """How many programs have had their first call. If it has risen, something was compiled."""
    return _first_calls[0]


def signature(args: Any) -> tuple[Any, ...]:
    """What decides the program that a jitted function needs for these arguments."""
    leaves, structure = jax.tree.flatten(args)
    return structure, tuple((np.shape(x), getattr(x, "dtype", None)) for x in leaves)


def default_client() -> Any:
    """What runs this thread's programs, if `jax.default_device` has chosen one; otherwise None."""
    return getattr(jax.default_device.value, "client", None)


def program(function: Callable[..., Any], kind: Any, **options: Any) -> Program:
    """`jax.jit(function, **options)`, for the arguments that `kind` stands for."""
    key = function, kind, repr(options), default_client()
    with _lock:
        if (found := _programs.get(key)) is None:
            _make_room()
            found = _programs[key] = Program(function, options)
        _programs.move_to_end(key)
        return found


def call(function: Callable[..., Any], *args: Any, static: tuple[Any, ...] = ()) -> Any:
    """`function(*static, *args)`, jitted."""
    compiled = program(
        function, (static, signature(args)), static_argnums=tuple(range(len(static)))
    )
    # Tracing may come back here for the same program, which must not wait for itself.
    return (compiled.jitted if is_tracing() else compiled)(*static, *args)


def prepare(start: Callable[..., Future], function: Callable[..., Any], *like: Any) -> None:
    """Have `start` compile what `call` will need for arguments like these."""
    program(function, ((), signature(like)), static_argnums=()).prepare(start, *like)


def _make_room() -> None:
    if len(_programs) >= _MOST_PROGRAMS or share_of_mappings() > _MOST_SHARE:
        for _ in range(min(len(_programs) // 2, len(_programs) - _FEWEST_PROGRAMS)):
            _programs.popitem(last=False)
        gc.collect()
