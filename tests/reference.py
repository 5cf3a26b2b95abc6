"""Each algorithm in plain NumPy, on the whole grid, straight from its definition."""

import numpy as np


def project(x, c, measured=True, real=True):
    spectrum = np.fft.fftn(x)
    z = np.fft.ifftn(np.where(measured, c * np.exp(1j * np.angle(spectrum)), spectrum))
    return z.real if real else z


def soft(x, lam):
    return np.sign(x) * np.maximum(abs(x) - lam, 0)


def hard(x, k):
    return np.where(abs(x) >= np.sort(abs(x), None)[-k], x, 0)


def fienup(x, P, prox, steps):
    for k in range(steps):
        x = prox(P(x), k)
    return x


def fistaph(x, P, prox, steps, momentum=None, printed=False, restart=None, objective=None):
    y = z = previous = P(x)
    age = 0
    for k in range(steps):
        new = P(prox(y, k))
        if objective and objective(prox(new, k + 1)) > objective(prox(z, k)):
            new = z
        a = (
            max(0, (age - 1) / (age + 2))
            if momentum is None
            else momentum[min(age, len(momentum) - 1)]
        )
        age += 1
        if restart is not None and np.vdot((y - new)[restart], (new - z)[restart]).real > 0:
            a = age = 0
        y = z + a * (z - previous) if printed else new + a * (new - z)
        previous, z = z, new
    return prox(z, steps)


def wirtinger(x, c, prox, steps):
    def f(x):
        return np.sum((abs(np.fft.fft(x)) ** 2 - c**2) ** 2) / (2 * len(c))

    t = 0.125 / np.mean(c**2)
    for _ in range(steps):
        spectrum = np.fft.fft(x)
        gradient = 2 * np.fft.ifft((abs(spectrum) ** 2 - c**2) * spectrum).real
        t *= 2
        while True:
            move = prox(x - t * gradient, t) - x
            if f(x + move) <= f(x) + gradient @ move + move @ move / (2 * t):
                break
            t /= 2
        x = x + move
    return x


def gespar(x0, c, w, support, k):
    n = len(c)
    F = np.fft.fft(np.eye(n))

    def f(x):
        return np.sum(w * (abs(F @ x) ** 2 - c**2) ** 2)

    def linearise(x):
        return 2 * ((F @ x).conj()[:, None] * F).real, abs(F @ x) ** 2 - c**2

    def newton(x, indices):
        t = 1.0
        for _ in range(100):
            jacobian, errors = linearise(x)
            move = np.zeros(n)
            move[indices] = np.linalg.lstsq(
                w[:, None] ** 0.5 * jacobian[:, indices], w**0.5 * errors
            )[0]
            t = min(1, 2 * t)
            while f(x - t * move) > f(x) and t > 2.0**-24:
                t /= 2
            x = x - t * move
            if np.linalg.norm(t * move) < 1e-5 * np.sqrt(np.mean(c**2)):
                break
        return x

    indices = np.r_[0, 1 + np.argsort(-abs(x0[1:support]))[: k - 1]]
    x = np.where(np.isin(np.arange(n), indices), x0, 0)
    best = newton(x * np.sqrt(np.mean(c**2)) / np.linalg.norm(x), indices)
    while True:
        jacobian, errors = linearise(best)
        gradient = abs((w * errors) @ jacobian)[:support]
        gradient[indices] = -1
        leaving, x = 1 + np.argmin(abs(best[indices[1:]])), best.copy()
        x[indices[leaving]], indices[leaving] = 0, gradient.argmax()
        x = newton(x, indices)
        if f(x) >= f(best):
            return best
        best = x


def hio(x, P, S, beta):
    y = P(x)
    return np.where(S(y) != 0, y, x - beta * y)


def raar(x, P, S, beta):
    reflected = 2 * P(x) - x
    return beta / 2 * (2 * S(reflected) - reflected + x) + (1 - beta) * P(x)


def rrr(x, P, S, beta):
    return x + beta * (P(2 * S(x) - x) - S(x))


def difference_map(x, P, S, beta):
    return x + beta * (S((1 + 1 / beta) * P(x) - x / beta) - P((1 - 1 / beta) * S(x) + x / beta))
