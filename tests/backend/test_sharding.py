import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = [sys.executable, "-m", "tests.backend.sharded_program"]
ISOLATE = ["unshare", "--map-root-user", "--net", "--uts", "--pid", "--kill-child"]
# A new network namespace has only loopback, and that is down. Gloo binds to the host's name.
PREPARE = (
    "import fcntl, socket, struct; socket.sethostname('localhost'); "
    "fcntl.ioctl(socket.socket(), 0x8914, struct.pack('16sH22x', b'lo', 0x41))"
)


def output_of(command):
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


@pytest.mark.heavy
def test_several_devices():
    assert "agree on 4 devices in 1 processes" in output_of(PROGRAM)


@pytest.mark.heavy
def test_two_processes_over_loopback():
    if not shutil.which("unshare") or subprocess.run([*ISOLATE, "true"]).returncode:
        pytest.skip("needs a network namespace of its own, which this system does not allow")
    prepare, program = shlex.join([sys.executable, "-c", PREPARE]), shlex.join(PROGRAM)
    script = f"{prepare} && {{ {program} 0 & {program} 1 && wait $!; }}"
    assert output_of([*ISOLATE, "sh", "-c", script]).count("agree on 2 devices in 2 processes") == 2
