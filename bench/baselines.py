"""The NumPy and SciPy programs that speed is measured against, each tuned within reason."""

import numpy as np
import scipy.fft


def batched_fistaph(c, starts, lam, steps, workers):
    """Float32 FISTAPH over all starts at once: real FFTs, in place, on the support's columns."""
    n, support = len(c), starts.shape[1]
    half, padded = c[: n // 2 + 1], np.zeros((len(starts), n), np.float32)

    def project():
        spectrum = scipy.fft.rfft(padded, workers=workers)
        gain = np.abs(spectrum)
        np.maximum(gain, 1e-30, out=gain)
        spectrum *= np.divide(half, gain, out=gain)
        return scipy.fft.irfft(spectrum, n, workers=workers, overwrite_x=True)[:, :support]

    padded[:, :support] = starts
    y = z = project()
    for k in range(steps):
        np.subtract(y, np.clip(y, -lam, lam), out=padded[:, :support])
        new = project()
        y = new - z
        y *= np.float32(max(k - 1, 0) / (k + 2))
        y += new
        z = new
    return z - np.clip(z, -lam, lam)


def paper_protocol(c, sparsity, restarts, rng, lam=0.2, max_steps=1000):
    """FISTAPH as the paper runs it: one restart at a time, to a gradient mapping of 1e-8.

    Yields the best truncated answer so far after each restart.
    """
    n, best = len(c), (np.inf, None)
    half = c[: n // 2 + 1]

    def project(x):
        spectrum = np.fft.rfft(x, n)
        return np.fft.irfft(spectrum * (half / np.maximum(abs(spectrum), 1e-300)), n)[: n // 2]

    for _ in range(restarts):
        y = z = project(rng.normal(size=n // 2))
        for k in range(max_steps):
            new = project(y - y.clip(-lam, lam))
            mapping = y - new
            y, z = new + max(k - 1, 0) / (k + 2) * (new - z), new
            if mapping @ mapping < 1e-16:
                break
        x = np.pad(z - z.clip(-lam, lam), (0, n // 2))
        x[np.argsort(abs(x))[:-sparsity]] = 0
        best = min(best, (np.linalg.norm(abs(np.fft.fft(x)) - c), x), key=lambda pair: pair[0])
        yield best[1]


def rrr(half, x, kept, steps, workers, beta=0.5):
    """Float64 RRR on one of Elser's instances; `half` is its unnormalised rfft2 amplitude."""
    for _ in range(steps):
        threshold = np.partition(x, -kept, axis=None)[-kept]
        first = x * (x >= max(threshold, 0))
        spectrum = scipy.fft.rfft2(2 * first - x, workers=workers)
        free = max(spectrum[0, 0].real, 0)
        spectrum *= half / np.maximum(np.abs(spectrum), 1e-300)
        spectrum[0, 0] = free
        x = x + beta * (scipy.fft.irfft2(spectrum, workers=workers, overwrite_x=True) - first)
    return x
