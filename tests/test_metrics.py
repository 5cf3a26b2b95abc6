import numpy as np
import pytest
from scipy import ndimage

import jaxphase as jp
from tests.cases import magnitudes, random_signal, recovered, sparse_signals


@pytest.mark.parametrize("shape", [(17,), (6, 9), (4, 5, 3)])
@pytest.mark.parametrize("real", [True, False])
def test_alignment_undoes_every_invariance(shape, real):
    rng = np.random.default_rng(0)
    x, axes = random_signal(rng, shape, real) * 1e-20, tuple(range(len(shape)))
    phase = -1 if real else np.exp(2j)
    moved = np.stack([phase * np.roll(y, 2, axes) for y in (x, np.flip(x).conj())])
    np.testing.assert_allclose(jp.metrics.align(moved, x), [x, x], rtol=1e-4)
    np.testing.assert_allclose(jp.metrics.relative_error(1.5 * moved, x), 0.5, rtol=1e-4)
    np.testing.assert_allclose(jp.metrics.correlation(moved, x), 1, rtol=1e-5)


def test_subpixel_alignment():
    x = ndimage.gaussian_filter(
        random_signal(np.random.default_rng(0), (32, 31), False), 2, mode="wrap"
    )
    moved = 1j * np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(x), (3.37, -5.2)))
    errors = [
        np.linalg.norm(np.asarray(jp.metrics.align(moved, x, subpixel=s)) - x)
        for s in (False, True)
    ]
    assert errors[1] < 0.02 * errors[0]


def test_the_recovery_metric_against_brute_force():
    truth = sparse_signals(0, 3, 300, n=12)
    guesses = np.roll(sparse_signals(1, 3, 300, n=12), 5, 1)
    expected = recovered(guesses, truth)
    assert 0 < expected.sum() < 300
    np.testing.assert_array_equal(jp.metrics.recovered(guesses, truth, ndim=1), expected)


def test_the_papers_signals():
    x = np.asarray(jp.signals.sparse(0, 128, 12, batch=400))
    assert (np.count_nonzero(x[:, :64], axis=1) == 12).all() and not x[:, 64:].any()
    assert abs(x[x != 0]).min() >= 3 and abs(x).max() <= 4 and abs(np.sign(x[x != 0]).mean()) < 0.05
    assert np.count_nonzero(x[:, :64], axis=0).min() > 45


@pytest.mark.parametrize(("noise_on", "exponent"), [("intensity", 2), ("amplitude", 1)])
def test_noise_has_the_stated_snr(noise_on, exponent):
    x = sparse_signals(0, 12, 100)
    noisy = np.asarray(jp.signals.measure(x, snr=40, key=1, noise_on=noise_on, ndim=1)) ** exponent
    clean = magnitudes(x) ** exponent
    assert 10 * np.log10(np.sum(clean**2) / np.sum((noisy - clean) ** 2)) == pytest.approx(
        40, abs=0.2
    )
