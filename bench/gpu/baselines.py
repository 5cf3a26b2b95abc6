"""PyTorch loops to time against: batched, in single precision, with real FFTs where they apply.

On a GPU each is captured as a CUDA graph, so that Python and the launches cost it nothing.
"""

import numpy as np
import torch

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
torch.backends.cuda.matmul.allow_tf32 = False


def tensor(values):
    return torch.tensor(np.asarray(values), device=DEVICE)


def captured(function):
    """`function`, whose tensors stay in place, as a call that waits for its result."""
    if DEVICE == "cpu":
        return function
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        for _ in range(3):
            function()
    torch.cuda.synchronize()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        outputs = function()

    def replayed():
        graph.replay()
        torch.cuda.synchronize()
        return outputs

    return replayed


def _fistaph(half, starts, lams, momenta):
    n, support = 2 * (half.shape[-1] - 1), starts.shape[-1]

    def project(x):
        return torch.fft.irfft(torch.sgn(torch.fft.rfft(x, n)) * half, n)[..., :support]

    def shrunk(x, lam):
        return x - torch.clamp(x, -lam, lam)

    y = z = project(starts)
    for lam, momentum in zip(lams, momenta, strict=True):
        new = project(shrunk(y, lam))
        y, z = torch.lerp(z, new, 1 + momentum), new
    return shrunk(z, lams[-1])


def _half(amplitude):
    return tensor(amplitude)[..., None, : amplitude.shape[-1] // 2 + 1].contiguous()


def fistaph(amplitude, starts, lam, steps, momentum=None):
    """The estimates from `starts`, which have the axes (problems..., restarts, support)."""
    half, starts = _half(amplitude), tensor(starts)
    momenta = [max(k - 1, 0) / (k + 2) if momentum is None else momentum for k in range(steps)]
    return captured(lambda: _fistaph(half, starts, [lam] * steps, momenta))


def sparse_search(amplitude, sparsity, width, rounds=200):
    """Rounds of `width` FISTAPH runs, shared among the problems that no run has yet fitted.

    Lambda and momentum are the best constants for the paper's signals. A fit counts once its
    truncation is within 15%, with no polish and no verdict. It returns how many were fitted.
    """
    everything, n = _half(amplitude), amplitude.shape[-1]
    half = everything[:1].repeat(width, 1, 1)
    starts = torch.empty((width, 1, n // 2), device=DEVICE)

    def fits():
        x = _fistaph(half, starts, [0.2] * 32, [1.1] * 32)
        x = x * (x.abs() >= x.abs().topk(sparsity).values[..., -1:])
        return ((torch.fft.rfft(x, n).abs() - half).norm(dim=-1) < 0.15 * half.norm(dim=-1))[:, 0]

    starts.normal_()
    fits = captured(fits)

    def search():
        torch.manual_seed(0)
        is_open = torch.ones(len(everything), dtype=torch.bool, device=DEVICE)
        for _ in range(rounds * max(1, len(everything) * 8 // width)):
            if not len(waiting := is_open.nonzero()[:, 0]):
                break
            rows = waiting[
                torch.randperm(max(width, len(waiting)), device=DEVICE)[:width] % len(waiting)
            ]
            half.copy_(everything[rows])
            starts.normal_(std=1.5)
            is_open[rows[fits()]] = False
        return int((~is_open).sum())

    return search


def hio(amplitude, support, restarts, steps, beta=0.9):
    """HIO with positivity, on whole grids."""
    n = len(amplitude)
    half = tensor(amplitude[:, : n // 2 + 1])
    inside = tensor(np.pad(np.ones((support, support), bool), (0, n - support)))
    starts = torch.rand((restarts, n, n), device=DEVICE) * inside

    def run():
        x = starts
        for _ in range(steps):
            fitted = torch.fft.irfft2(torch.sgn(torch.fft.rfft2(x)) * half, (n, n))
            x = torch.where(inside & (fitted >= 0), fitted, torch.add(x, fitted, alpha=-beta))
        return x

    return captured(run)


def epoch(intensity, positions, probe, batches=12):
    """Batched ePIE at whole pixels, which is less than an epoch of the library does."""
    size, corners = probe.shape[-1], np.rint(positions - positions.min(0)).astype(int)
    height, width = corners.max(0) + size
    window = np.arange(size)[:, None] * width + np.arange(size)
    places = tensor((corners @ [width, 1])[:, None, None] + window)
    amplitudes = tensor(np.sqrt(np.fft.ifftshift(intensity, (1, 2)), dtype=np.float32))
    first = tensor(probe.reshape(-1, size, size)[0].astype(np.complex64))

    def run():
        canvas, light = torch.ones(height * width, dtype=first.dtype, device=DEVICE), first
        for at, measured in zip(places.chunk(batches), amplitudes.chunk(batches), strict=True):
            patches = canvas[at]
            far = torch.fft.fft2(patches * light, norm="ortho")
            change = torch.fft.ifft2(torch.sgn(far) * measured - far, norm="ortho")
            pull = torch.view_as_real(change * (light.conj() * 0.25 / light.abs().max() ** 2))
            torch.view_as_real(canvas).index_add_(0, at.ravel(), pull.reshape(-1, 2))
            light = light + (patches.conj() * change).mean(0) / patches.abs().max() ** 2
        return canvas

    return captured(run)


def update(amplitude, truth, restarts, steps):
    """The gradient of lambda and momentum, by the unrolled runs' overlap with the truth."""
    half, n = _half(amplitude), amplitude.shape[-1]
    starts = torch.randn((len(half), restarts, n // 2), device=DEVICE)
    wanted = torch.fft.rfft(tensor(truth))[:, None].conj().resolve_conj()
    schedules = tensor(np.float32([[0.2], [0.9]]).repeat(steps, 1)).requires_grad_()

    def gradient():
        spectrum = torch.fft.rfft(_fistaph(half, starts, *map(torch.unbind, schedules)), n)
        overlap = torch.fft.irfft(spectrum * wanted, n).abs().amax(-1)
        return torch.autograd.grad(-overlap.mean(), schedules)[0]

    return captured(gradient)
