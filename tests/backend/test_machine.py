"""Limits of memory and cores, and outputs that are not plain files."""

import os
import stat
import subprocess
import sys
import threading

import pytest

import jaxphase as jp
from jaxphase._backend import machine


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step/task",
            "job/memory.max": "5000",
            "job/step/memory.max": "max",
            "job/step/cpu.max": "250000 100000",
        },
        {
            "proc/self/cgroup": "4:memory:/job\n3:cpu,cpuacct:/job",
            "memory/job/memory.limit_in_bytes": "5000",
            "cpu,cpuacct/job/cpu.cfs_quota_us": "300",
            "cpu,cpuacct/job/cpu.cfs_period_us": "100",
            "cpu/cpu.cfs_quota_us": "-1",
        },
        {"memory.max": "5000", "cpu.max": "3 1"},
    ],
    ids=["nested v2", "v1", "container"],
)
def test_control_groups(tmp_path, monkeypatch, files):
    for name, text in files.items():
        path = tmp_path / (name if name.startswith("proc") else f"sys/fs/cgroup/{name}")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    monkeypatch.setattr(machine, "_SYSTEM", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (machine.memory_bytes(), machine.count_cores()) == (5000, 3)


def test_limits_of_the_process(tmp_path):
    program = """
import resource, signal, numpy as np, jaxphase as jp
from jaxphase._backend.machine import memory_bytes
problem = jp.problem(amplitude=np.ones((64, 64)))
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
for write, name in ((jp.files.write_cxi, "out.cxi"), (jp.save, "out.npz")):
    try:
        write(name, problem)
    except OSError as error:
        print(error.filename)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 10**9,) * 2)
print(round(memory_bytes() / 1e9))
"""
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment)
    assert output.split() == [b"out.cxi", b"out.npz", b"1"] and not list(tmp_path.iterdir())


def test_a_pipe_is_written_to_and_stays_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = threading.Thread(
        target=lambda: (tmp_path / "copy").write_bytes(pipe.read_bytes()), daemon=True
    )
    reader.start()
    jp.save(pipe, jp.HIO(0.5))
    reader.join(20)
    assert stat.S_ISFIFO(pipe.stat().st_mode) and jp.load(tmp_path / "copy").beta == 0.5
