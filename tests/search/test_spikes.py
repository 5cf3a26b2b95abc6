import jax
import numpy as np
import pytest

import jaxphase as jp
from bench.scenes import position_errors, spike_spectrum, spike_train

pytestmark = pytest.mark.heavy


def test_ten_spikes_in_any_units_with_room_for_more(tmp_path):
    rng = np.random.default_rng(0)
    trains = [spike_train(rng, count, 64) for count in (10, 10, 10, 7)]
    scales = np.array([1, 1e-12, 1e12, 1])
    c = scales[:, None] * [abs(spike_spectrum(*train, (128,))) for train in trains]
    found = jp.spikes(jp.problem(amplitude=c, support=64, sparsity=10, ndim=1))
    assert found.solved.all() and found.positions.shape == (4, 10, 1)
    for spikes, (positions, amplitudes), scale in zip(found, trains, scales, strict=True):
        assert abs(position_errors(spikes, positions)).max() < 1e-3
        sizes = np.sort(abs(np.asarray(spikes.amplitudes)))[::-1] / scale
        np.testing.assert_allclose(
            sizes[: len(amplitudes)], np.sort(abs(amplitudes))[::-1], rtol=1e-3
        )
        assert not sizes[len(amplitudes) :].any()
    jp.save(tmp_path / "found", found)
    np.testing.assert_array_equal(jp.load(tmp_path / "found")[1].positions, found.positions[1])


def test_a_blurred_complex_image_under_jit():
    positions, amplitudes = spike_train(np.random.default_rng(1), 4, 12, ndim=2)
    f = np.fft.fftshift(np.fft.fftfreq(24))
    transfer = np.exp(-8 * (f[:, None] ** 2 + f**2))
    c = transfer * np.fft.fftshift(
        abs(spike_spectrum(positions, amplitudes * [1, 1j, 0.6 + 0.8j, 1], (24, 24)))
    )

    def run(c):
        operator = jp.operators.Fourier(transfer)
        return jp.spikes(
            jp.problem(
                amplitude=c, operator=operator, support=12, sparsity=4, real=False, centered=True
            )
        )

    found = jax.jit(run)(c)
    assert found.solved and abs(position_errors(found, positions)).max() < 1e-3
    assert found.positions.min() >= 6 and found.positions.max() <= 18


def test_five_spikes_from_a_quarter_of_the_band():
    x = np.zeros((2, 128))
    x[0, [0, 16, 37, 44, 47]], x[1, [0, 1, 15, 28, 61]] = (
        [-3, 3.5, 4, 3, 3.2],
        [3, -4, 3, 3.3, -3.8],
    )
    missing = abs(np.fft.fftfreq(128, 1 / 128)) > 16
    result = jp.solve(
        jp.problem(amplitude=abs(np.fft.fft(x)), missing=missing, support=64, sparsity=5, ndim=1)
    )
    assert result.solved.all() and jp.metrics.relative_error(result.x, x, ndim=1).max() < 1e-3


def test_what_spikes_needs():
    with pytest.raises(ValueError, match="sparsity=K"):
        jp.spikes(jp.problem(amplitude=np.ones(8)))
    with pytest.raises(ValueError, match="needs the Fourier operator"):
        jp.spikes(
            jp.problem(amplitude=np.ones(2), operator=jp.operators.Matrix(np.eye(2)), sparsity=1)
        )


def test_a_real_image_is_fitted_exactly():
    positions, amplitudes = spike_train(np.random.default_rng(0), 4, 8, ndim=2)
    amplitude = abs(spike_spectrum(positions, amplitudes, (16, 16)))
    found = jp.spikes(jp.problem(amplitude=amplitude, support=8, sparsity=4), max_steps=5000)
    assert found.solved and abs(position_errors(found, positions)).max() < 1e-4


def test_alike_spikes_share_one_modulus():
    positions, amplitudes = spike_train(np.random.default_rng(2), 4, 16)
    c = abs(spike_spectrum(positions, np.sign(amplitudes) * [2, 2.1, 1.9, 2], (32,)))
    found = jp.spikes(jp.problem(amplitude=c, support=16, sparsity=4), alike=True, max_steps=5000)
    np.testing.assert_allclose(abs(found.amplitudes), 2, atol=0.03)
    assert (
        np.ptp(abs(found.amplitudes)) < 1e-4 and abs(position_errors(found, positions)).max() < 0.05
    )
