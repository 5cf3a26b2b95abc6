import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxphase._backend.machine import share_of_mappings

os.environ.setdefault("MPLBACKEND", "agg")
os.environ["JAXPHASE_CACHE"] = "off"
# Tracing makes many objects and little garbage.
gc.set_threshold(200_000, 20, 20)
if jax.__version_info__ < (0, 11):  # This code generator compiles in half the time.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
# The workers, and the processes that tests start, share what any of them has compiled.
for name, value in {
    "jax_compilation_cache_dir": str(Path(__file__).parents[1] / "build" / "programs"),
    "jax_persistent_cache_min_compile_time_secs": 0.03,
}.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)


@pytest.fixture(autouse=True)
def optimisation(request):
    """Most tests spend their time compiling: only long runs repay an optimised program."""
    is_long = any(map(request.node.get_closest_marker, ("heavy", "rate")))
    jax.config.update("jax_disable_most_optimizations", not is_long)


@pytest.fixture(autouse=True)
def room_for_programs():
    """The library bounds its own programs, but not those that the tests compile."""
    if share_of_mappings() > 0.6:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True)
def same_draws_in_any_order(request):
    """A module's `RNG` must give a test the same numbers, whichever tests ran before it."""
    if (generator := getattr(getattr(request, "module", None), "RNG", None)) is not None:
        generator.bit_generator.state = np.random.default_rng(100).bit_generator.state


@pytest.fixture
def double():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def data_folder():
    if "JAXPHASE_DATA" not in os.environ:
        pytest.skip(
            "JAXPHASE_DATA is not set; docs/benchmarks.md says where the data are published"
        )
    return Path(os.environ["JAXPHASE_DATA"])


@pytest.fixture
def compilations():
    """The list of programs that XLA compiles during the test."""
    events = []

    def listener(name, seconds, **details):
        if name.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield events
    jax.monitoring.unregister_event_duration_listener(listener)
