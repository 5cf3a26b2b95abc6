"""Compile the main jobs' programs for an H100, with no GPU: `make gpu-compile`.

Each job runs on the CPU with a GPU's layout, and every program that it launches is then compiled
for the card. It fails if one does not compile, or multiplies in TF32.
"""

import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
from jax.experimental import topologies

from bench.gpu import jobs
from jaxphase._backend import kept, machine

# The published figures of an H100 SXM, under the names that XLA has for them.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 84_942_979_072,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    **dict(zip((f"block_dim_limit_{a}" for a in "xyz"), (2**31 - 1, 65535, 65535), strict=True)),
    **dict(zip((f"thread_dim_limit_{a}" for a in "xyz"), (1024, 1024, 64), strict=True)),
    "cuda_compute_capability": "{ major: 9 }",
    **dict.fromkeys(("driver_version", "runtime_version"), '"13.0.0"'),
    "compile_time_toolkit_version": '"13.0.0"',
    "dnn_version": '"9.10.0"',
    "cub_version": '"3.1.2"',
}
JOBS = {
    "FISTAPH": lambda: jobs.steps(1024, 32),
    "sparse search": lambda: jobs.sparse(2),
    "image": lambda: jobs.image(32),
    "epoch": lambda: jobs.epoch(32, 36),
    "training": lambda: jobs.update(4),
    "holograms": lambda: jobs.holograms(32),
}


def h100():
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    text = f'gpu_device_info {{ {card} }} platform_name: "CUDA" device_description_str: "H100"'
    return topologies.get_topology_desc("h100", "cuda", target_config=text, topology="1x1x1")


def programs_of(make):
    """Each program that the job launches, with its arguments."""
    launch, launched = kept.Program.__call__, {}

    def recorded(program, *args):
        launched.setdefault(program, args)
        return launch(program, *args)

    with jobs.gpu_layout(), mock.patch.object(kept.Program, "__call__", recorded):
        make()()
    return launched.items()


def lowered_for(device, program, args):
    sharding = jax.sharding.SingleDeviceSharding(device)

    def described(leaf):
        kind = jax.typeof(leaf)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding)

    with jobs.gpu_layout():
        static = len(args) - len(program.jitted.trace(*args).args_info[0])
        return program.jitted.lower(*args[:static], *jax.tree.map(described, args[static:]))


def has_tf32(text):
    """A product of single precision that does not ask for the highest gets TF32 on this card."""
    products = re.findall(r"(?m)^.*(?:f32|c64)\[.*(?: dot\(|__cublas|__cudnn\$conv).*$", text)
    return any("highest" not in line.lower() for line in products)


def main():
    (device,), faults = h100().devices, []
    with ThreadPoolExecutor(machine.core_count()) as pool:
        for name, make in JOBS.items():
            lowered = [lowered_for(device, *pair) for pair in programs_of(make)]
            began = time.perf_counter()
            texts = list(pool.map(lambda program: program.compile().as_text(), lowered))
            seconds, whole = time.perf_counter() - began, "\n".join(texts)
            print(
                f"{name}: {len(texts)} programs in {seconds:.0f} s, with {whole.count(' fusion(')} "
                f"fusions and {whole.count(' while(')} loops, of which "
                f"{whole.count('known_trip_count')} have a known length",
                flush=True,
            )
            faults += [name] * has_tf32(whole)
    return f"these multiply in TF32: {', '.join(faults)}" if faults else 0


if __name__ == "__main__":
    sys.exit(main())
