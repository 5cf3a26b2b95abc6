"""The SciPy program that speed is measured against, tuned within reason."""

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
