import jax
import numpy as np

from jaxphase._core.pytree import Node, static
from jaxphase._engine.shelf import Shelf
from jaxphase.operators._dft import FactoredDFT, Spectrum


class Foreign(Node):
    re: jax.Array
    unit: int = static(1)


def counted():
    traces = []

    def doubled(spectrum, *_):
        traces.append(1)
        return spectrum.re * 2

    return jax.jit(doubled), traces


def run(folder, *args):
    """What a new process gets, and whether it had to trace."""
    function, traces = counted()
    result = Shelf(folder).program(function, args)(*args)
    np.testing.assert_array_equal(result, 2 * args[0].re)
    return bool(traces)


def test_a_program_is_reused_only_for_the_same_arguments(tmp_path):
    x = np.arange(3, dtype=np.float32)
    assert run(tmp_path, Spectrum(x, x))
    assert not run(tmp_path, Spectrum(x + 1, x))
    assert run(tmp_path, Spectrum(x[:2], x))
    assert run(tmp_path, Spectrum(x.astype(np.int32), x))
    # These two print alike.
    for radix in (2, 4):
        assert run(tmp_path, Spectrum(x, x), FactoredDFT((16,), (8,), True, radix))


def test_code_that_could_change_unseen_is_not_kept(tmp_path):
    assert run(tmp_path, Foreign(np.ones(3, np.float32))) and not list(tmp_path.iterdir())


def test_a_damaged_or_absent_shelf_only_costs_time(tmp_path):
    x = Spectrum(*np.ones((2, 3), np.float32))
    run(tmp_path, x)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-1] + b"!")
    assert run(tmp_path, x) and not run(tmp_path, x)
    assert run(tmp_path / "absent", x)
