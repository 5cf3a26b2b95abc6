import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import jaxphase as jp
from tests.cases import magnitudes, random_signal, sparse_signals

C = magnitudes(sparse_signals(0, 8))
FIRST = np.arange(128) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"amplitude": np.where(FIRST, np.nan, C)}, r"amplitude has NaN.*missing="),
        ({"amplitude": None, "intensity": np.where(FIRST, np.inf, C)}, "intensity has NaN or inf"),
        ({"amplitude": C + 0j}, "amplitude is complex"),
        ({"amplitude": []}, "amplitude is empty"),
        ({"amplitude": 3.0}, "single number"),
        ({"amplitude": [[1, 2], [3]]}, "ragged"),
        ({"amplitude": ["a", "b"]}, "real numbers"),
        ({"amplitude": None}, "neither"),
        ({"intensity": C}, "both"),
        ({"amplitude": 20 * np.log10(C / C.max())}, "decibels"),
        ({"amplitude": C.astype(float) * 1e60}, "rescale"),
        ({"amplitude": np.broadcast_to(C, (10**10, 128)), "ndim": 1}, r"needs about [\d,.]+ GB"),
        ({"missing": np.zeros(64, bool)}, "missing has shape"),
        ({"missing": np.ones(128, bool)}, "nothing is measured"),
        ({"missing": np.arange(128)}, "boolean mask"),
        ({"support": np.ones((2, 128), bool)}, "support has shape"),
        ({"support": np.zeros(128, bool)}, "support is empty"),
        ({"support": 0}, "support 0 is empty"),
        ({"support": 129}, "larger than the grid"),
        ({"support": (4, 4)}, "2 sizes"),
        ({"support": 6.5}, "support must be an integer"),
        ({"sparsity": 0}, "sparsity is 0"),
        ({"sparsity": 65, "support": 64}, "support's size, 64"),
        ({"sparsity": 3, "support": np.arange(128) % 64 == 5}, "support's size, 2"),
        ({"ndim": 2}, "ndim is 2"),
        ({"noise": -1.0}, "noise is negative"),
        ({"noise": [1.0, 2.0]}, "noise has shape"),
        ({"nonnegative": True, "real": False}, "needs real=True"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jp.problem(**{"amplitude": C} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: jp.priors.L1(-0.1), r"lambda\) is negative"),
        (lambda p: jp.priors.L1([0.1, np.nan]), "NaN"),
        (lambda p: jp.priors.L0(0), "sparsity k is 0"),
        (lambda p: jp.priors.Box(2, 1), "lower bound"),
        (lambda p: jp.FISTAPH(0.2), "prior must be a prior"),
        (lambda p: jp.FISTAPH(momentum=lambda k: 0.5), "momentum must be real"),
        (lambda p: jp.HIO(np.ones((2, 2))), "beta has shape"),
        (lambda p: jp.DifferenceMap(0), "divides by beta"),
        (lambda p: jp.Chain([jp.HIO()], [1, 2]), "as many step counts"),
        (lambda p: jp.solve(C), "problem must come from"),
        (lambda p: jp.solve(p, jp.FISTAPH), "solver instance"),
        (lambda p: jp.solve(p, jp.GESPAR()), "needs the problem's sparsity"),
        (lambda p: jp.solve(p, restarts=0), "restarts is 0"),
        (lambda p: jp.solve(p, restarts=10**12), "at most 2,147,483,647"),
        (lambda p: jp.solve(p, max_steps=-1), "max_steps is -1"),
        (lambda p: jp.solve(p, tol=-1), "tol is -1"),
        (lambda p: jp.solve(p, key="a"), "key must be"),
        (lambda p: jp.solve(p, mesh=2), "mesh must be"),
        (lambda p: jp.solve(p, x0=np.ones(64)), "x0 has shape"),
        (lambda p: jp.solve(p, x0=C * np.nan), "x0 contains NaN"),
        (lambda p: jp.solve(p, x0=C * 1j), "x0 is complex"),
        (lambda p: jp.solve(p, x0=np.ones((3, 128)), restarts=2), "holds 3 starts"),
        (lambda p: jp.unroll(p, jp.HIO(), np.ones((9999, 128)), 10**9), r"needs about [\d,.]+ GB"),
    ],
)
def test_bad_arguments_name_their_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(jp.problem(amplitude=C, support=64))


def test_lists_integers_and_masked_arrays():
    np.testing.assert_allclose(jp.problem(intensity=[9, 4, 1, 4]).amplitude, [3, 2, 1, 2])
    counts = np.array([2**32 - 3, 4, 1, 4], np.uint32)
    np.testing.assert_allclose(jp.problem(intensity=counts).amplitude, [65536, 2, 1, 2])
    masked = jp.problem(amplitude=np.ma.masked_invalid([np.nan, 2, 1, 2]), missing=[0, 0, 1, 0])
    assert masked.missing.tolist() == [True, False, True, False]
    assert jp.problem(intensity=[9, 4, -0.1, 4]).amplitude[2] == 0


@pytest.mark.parametrize(("n", "size", "first"), [(8, 4, 2), (9, 4, 2), (8, 3, 3), (9, 3, 3)])
def test_a_centred_box_surrounds_the_middle(n, size, first):
    support = jp.problem(amplitude=np.ones(n), support=size, centered=True).support
    assert np.flatnonzero(support).tolist() == list(range(first, first + size))


def test_slips_are_refused_unless_the_user_insists():
    rng = np.random.default_rng(0)
    c = magnitudes(np.pad(ndimage.gaussian_filter(rng.random((16, 16)), 1), (0, 16)), 2)
    with pytest.raises(ValueError, match="look centred"):
        jp.problem(amplitude=np.fft.fftshift(c))
    with pytest.warns(UserWarning, match="look centred") as caught:
        jp.problem(amplitude=np.fft.fftshift(c), centered=False)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="look uncentred"):
        jp.problem(amplitude=c, centered=True)
    with pytest.raises(ValueError, match="look centred"):
        jp.problem(amplitude=np.fft.fftshift(magnitudes(sparse_signals(0, 8, n=127))))
    asymmetric = magnitudes(np.pad(random_signal(rng, 32, real=False), (0, 96)))
    with pytest.raises(ValueError, match="real=False"):
        jp.problem(amplitude=asymmetric)
    with pytest.warns(UserWarning, match="real=False"):
        jp.problem(amplitude=asymmetric, real=True)


def test_a_beamstop_with_no_mask_is_left_out():
    stop = np.hypot(*np.indices((32, 32)) - 16) < 2
    shaded = np.where(stop, 0, np.fft.fftshift(magnitudes(np.pad(np.ones((5, 5)), (0, 27)), 2)))
    with pytest.warns(UserWarning, match="beamstop"):
        assert np.array_equal(jp.problem(amplitude=shaded, centered=True).missing, stop)
    jp.problem(amplitude=shaded, centered=True, missing=stop)
    assert (
        jp.problem(amplitude=shaded, centered=True, detector=jp.Detector(bad=False)).missing is None
    )


def test_ordinary_data_draw_no_warning():
    for seed in range(200):
        rng, n = np.random.default_rng(seed), (16, 33, 64, 128)[seed % 4]
        intensity = magnitudes(sparse_signals(seed, 1 + seed % 7, n=n)) ** 2
        noisy = intensity + rng.normal(size=n) * np.sqrt(np.mean(intensity**2)) / 10
        assert jp.problem(intensity=noisy).grid == (n,)


def test_traced_problems_equal_concrete_ones():
    support, missing = np.arange(128) % 3 == 0, FIRST

    def make(intensity, support, missing):
        return jp.problem(intensity=intensity, support=support, missing=missing, noise=0.1)

    data = np.where(FIRST, np.nan, C**2), support, missing
    traced, concrete = jax.jit(make)(*data), make(*data)
    np.testing.assert_allclose(traced.amplitude, concrete.amplitude, rtol=1e-6)
    np.testing.assert_array_equal(traced.support, concrete.support)
    with pytest.raises(ValueError, match="support has shape"):
        jax.jit(make)(C, jnp.ones(5, bool), missing)
    with pytest.raises(TypeError, match="sparsity sets array shapes"):
        jax.jit(lambda k: jp.problem(amplitude=C, sparsity=k))(3)


def test_a_blank_problem_does_not_fail_its_batch():
    x = np.zeros((3, 16))
    x[:, [0, 1, 5]] = 3, -1, 2
    amplitude = abs(np.fft.fft(x))
    amplitude[1] = np.nan
    with pytest.warns(UserWarning, match="nothing is measured in problem 1,"):
        problems = jp.problem(amplitude=amplitude, missing=np.isnan(amplitude), support=8, ndim=1)
    result = jp.solve(problems, jp.Fienup(), x0=x, max_steps=1)
    assert result.status.tolist() == [0, jp.Status.BAD_INPUT, 0]
    with pytest.raises(ValueError, match="mostly negative in problem 2,"):
        jp.problem(amplitude=np.ones((3, 16)) * [[1], [1], [-1]], ndim=1)


def test_centred_frames_are_noticed_under_masks_and_a_blur():
    rows, columns = np.indices((16, 16)) - 8
    wave = np.exp(-(rows**2 + columns**2) / 9)
    for operator in (jp.operators.Masks([wave, wave**2]), jp.operators.Fourier(np.ones((16, 16)))):
        frames = np.fft.fftshift(abs(np.asarray(operator(wave))), (-2, -1))
        with pytest.raises(ValueError, match="look centred"):
            jp.problem(amplitude=frames, operator=operator, real=False)
        jp.problem(amplitude=frames, operator=operator, real=False, centered=True)
    carrier = jp.operators.Masks([(-1.0) ** (rows + columns)] * 2)
    jp.problem(amplitude=abs(carrier(wave)), operator=carrier, real=False)
