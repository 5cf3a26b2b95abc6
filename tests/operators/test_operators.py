import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io.wavfile
import scipy.signal

import jaxphase as jp
from jaxphase.operators import STFT, Fourier, Masks, Matrix, Operator
from tests.cases import random_signal

RNG = np.random.default_rng(0)


class Planes(Operator):
    """A field at several distances, lit unevenly, so that its way back is iterative."""

    kernels: jax.Array

    def forward(self, x):
        return jnp.fft.ifft2(jnp.fft.fft2(x) * self.kernels)


def complex_normal(*shape):
    return random_signal(RNG, shape, real=False)


KERNELS = np.exp(2j * np.pi * RNG.random((4, 10, 9))) * (0.5 + RNG.random((4, 10, 9)))
CASES = {
    "transfer": (Fourier(0.3 + RNG.random((6, 7))), complex_normal(6, 7)),
    "masks": (Masks(complex_normal(4, 6, 5)), complex_normal(6, 5)),
    "matrix": (Matrix(complex_normal(60, 12)), complex_normal(12)),
    "real matrix": (Matrix(RNG.normal(size=(50, 12))), RNG.normal(size=12)),
    "stft": (STFT(100, 16, 4), RNG.normal(size=100)),
    "odd stft": (STFT(101, 15, 4, "hamming"), RNG.normal(size=101)),
    "custom": (Planes(KERNELS), complex_normal(10, 9)),
}


def case(name, scale=1.0, **options):
    operator, x = CASES[name]
    amplitude = scale * abs(np.asarray(operator(x)))
    return jp.problem(
        amplitude=amplitude, operator=operator, real=np.isrealobj(x), **options
    ), scale * x


def error(problem, found, x):
    return float(jp.metrics.relative_error(found, x, operator=problem.operator))


@pytest.mark.parametrize("name", CASES)
def test_adjoints(name):
    operator, x = CASES[name]
    y = complex_normal(*operator(x).shape)
    assert np.vdot(operator(x), y).real == pytest.approx(
        np.vdot(x, operator.adjoint(y)).real, rel=1e-4
    )


@pytest.mark.parametrize(
    ("size", "hop", "window"), [(64, 16, "hann"), (30, 7, "hamming"), (40, 2, "cosine")]
)
def test_stft_equals_scipys(size, hop, window):
    x = RNG.normal(size=301)
    taper = scipy.signal.get_window(window, size)
    ours = STFT(301, size, hop, window)(x)
    theirs = scipy.signal.ShortTimeFFT(taper, hop, 1, phase_shift=None).stft(x, 0, 1 + 301 // hop)
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("name", ["masks", "matrix", "real matrix", "stft", "custom"])
def test_a_step_is_the_least_squares_way_back(name):
    problem, x = case(name, 1e-12)
    operator, start = CASES[name][0], x + 1e-12 * RNG.normal(size=x.shape)
    a = np.stack([np.ravel(operator(unit)) for unit in np.eye(x.size).reshape(-1, *x.shape)], 1)
    wanted = np.ravel(problem.amplitude) * np.exp(1j * np.angle(a @ start.ravel()))
    if name == "stft":  # The mirrored half counts too.
        twice = np.repeat([1, *[2**0.5] * 7, 1], 26)
        a, wanted = a * twice[:, None], wanted * twice
    if problem.real:
        a, wanted = np.vstack([a.real, a.imag]), np.r_[wanted.real, wanted.imag]
    found = jp.unroll(problem, jp.Fienup(), start, 1).x
    np.testing.assert_allclose(np.ravel(found), np.linalg.lstsq(a, wanted)[0], atol=1e-14)


@pytest.mark.parametrize("name", ["transfer", "masks", "matrix", "odd stft", "custom"])
def test_every_solver_converges_from_nearby(name):
    problem, x = case(name, support=(3, 3)) if name == "transfer" else case(name)
    if name == "transfer":
        x = np.pad(x[:3, :3], ((0, 3), (0, 4)))
        problem = jp.problem(
            amplitude=abs(CASES[name][0](x)), operator=CASES[name][0], real=False, support=3
        )
    stages = [jp.WirtingerFlow(), jp.HIO(), jp.RRR(), jp.FISTAPH(jp.priors.L1(1e-6))]
    start = x * (1 + 0.02 * RNG.normal(size=x.shape))
    path = jp.unroll(problem, jp.Chain(stages, [30] * 4), start, trajectory=True).trajectory
    residuals = [
        float(jp.diagnostics.residual(problem, signal)) for signal in (start, *path[29::30])
    ]
    assert residuals[1] < 0.6 * residuals[0] and max(residuals[2:]) < 1.1 * residuals[1]
    assert residuals[-1] < 0.05 * residuals[0]
    measured = abs(np.asarray(CASES[name][0](start))) - np.asarray(problem.amplitude)
    assert residuals[0] == pytest.approx(
        np.linalg.norm(measured) / np.linalg.norm(problem.amplitude), rel=1e-3
    )


@pytest.mark.heavy
@pytest.mark.parametrize("name", ["masks", "custom"])
def test_the_untuned_search(name):
    problem, x = case(name, 1e9)
    result = jp.solve(problem)
    assert result.solved and error(problem, result.x, x) < 1e-4


@pytest.mark.heavy
def test_a_batch_under_a_gaussian_matrix_and_too_few_rows():
    a, x = complex_normal(80, 32), complex_normal(6, 32)
    problems = jp.problem(amplitude=abs(x @ a.T), operator=Matrix(a), real=False)
    result = jp.solve(problems)
    assert result.solved.all()
    assert jp.metrics.relative_error(result.x, x, ndim=1, operator=Matrix(a)).max() < 1e-4
    few = jp.problem(amplitude=abs(x[0] @ a[:40].T), operator=Matrix(a[:40]), real=False)
    assert jp.solve(few, jp.RRR(), restarts=2, max_steps=300).status == jp.Status.AMBIGUOUS


@pytest.mark.heavy
def test_a_sparse_signal_from_fewer_rows_than_columns():
    x = np.asarray(jp.signals.sparse(0, 200, 5, support=200))
    for a in RNG.normal(size=(8, 70, 200)):
        problem = jp.problem(amplitude=abs(a @ x), operator=Matrix(a), sparsity=5)
        result = jp.solve(problem)
        assert result.solved and error(problem, result.x, x) < 1e-4


@pytest.mark.heavy
def test_a_recording_from_its_spectrogram(data_folder):
    x = scipy.io.wavfile.read(data_folder / "audio" / "speech_b.wav")[1][20_000:50_000] / 1.0
    stft = STFT(len(x), 1024, 256)
    problem = jp.problem(amplitude=abs(stft(x)), operator=stft)
    ours = jp.solve(problem, max_steps=32)
    theirs = jp.solve(problem, jp.FISTAPH(momentum=0.99), restarts=1, max_steps=32)
    assert ours.iterations == 32 and 20 * np.log10(theirs.residual / ours.residual) > 5


def test_metrics_allow_only_what_the_operator_cannot_see():
    x, real, masks = complex_normal(12), CASES["real matrix"][0], Masks(np.ones((2, 12)))
    assert jp.metrics.relative_error(1j * x, x, operator=masks) < 1e-6
    assert jp.metrics.relative_error(np.roll(x, 1), x, operator=masks) > 0.5
    assert jp.metrics.relative_error(x.conj(), x, operator=masks) > 0.5
    assert jp.metrics.relative_error(x.conj(), x, operator=real) < 1e-6


def test_masks_can_be_learned(double):
    masks, x = CASES["masks"][0].masks, CASES["masks"][1]

    @jax.jit
    def loss(masks):
        operator = Masks(masks)
        problem = jp.problem(amplitude=abs(operator(x)), operator=operator, real=False)
        return jnp.sum(abs(jp.unroll(problem, jp.Fienup(), x + 0.3, 3).x - x) ** 2)

    direction = complex_normal(*masks.shape)
    slope = float(loss(masks + 1e-6 * direction) - loss(masks - 1e-6 * direction)) / 2e-6
    assert float(np.sum(jax.grad(loss)(masks) * direction).real) == pytest.approx(slope, rel=1e-5)


class Crooked(Operator):
    def forward(self, x):
        return abs(jnp.fft.fft(x))


class Blind(Operator):
    def forward(self, x):
        return jnp.fft.fft(x.at[2].set(0))


class Mistaken(Blind):
    def forward(self, x):
        return jnp.fft.fft(x)

    def adjoint(self, y):
        return jnp.fft.ifft(y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Matrix(np.ones((7, 3))), "does not fit data of shape"),
        (lambda: Fourier(np.ones(9)), "does not fit"),
        (lambda: Fourier(np.zeros(8)), "zero everywhere"),
        (lambda: Matrix(np.ones((8, 2))), "singular: its rank is 1"),
        (lambda: Masks([[1, 1, 0, 1, 1, 1, 1, 1]] * 2), r"singular.*first at \(2,\)"),
        (lambda: Masks([[np.nan]]), "NaN"),
        (lambda: STFT(100, 16, 16), "leaves gaps"),
        (lambda: STFT(100, 16, 4, "hanning"), "choose from"),
        (lambda: np.eye(8), "must be a jaxphase.operators.Operator"),
        (Crooked, "not linear"),
        (Blind, "singular"),
        (Mistaken, "adjoint is not"),
    ],
)
def test_bad_operators(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jp.problem(
            amplitude=np.ones((2, 8)), operator=make(), ndim=None if "first at" in message else 1
        )


@pytest.mark.parametrize("solver", [jp.GESPAR(), jp.solvers.Shrinkwrap(jp.HIO())])
def test_what_needs_the_dft_says_so(solver):
    with pytest.raises(ValueError, match="only with the Fourier operator"):
        jp.solve(case("masks", sparsity=3)[0], solver)


def test_factorisations_are_never_batched_since_that_can_hang_the_threads():
    def scale(a):
        return (
            jp.problem(amplitude=np.ones(12), operator=Matrix(a)).model().transform.pseudo_inverse
        )

    program = str(jax.jit(jax.vmap(scale)).lower(np.ones((3, 12, 5), np.float32)).as_text())
    calls = [line for line in program.splitlines() if "@lapack_" in line]
    assert calls and not any("tensor<3x5x5" in line for line in calls)


class Scan(jp.operators.Operator):
    probe: jax.Array
    shape: tuple = jp.solvers.static((14, 14))

    def forward(self, x):
        corners = [(row, column) for row in range(0, 7, 2) for column in range(0, 7, 2)]
        return jnp.fft.fft2(self.probe * jnp.stack([x[r : r + 8, c : c + 8] for r, c in corners]))


def test_the_way_back_reaches_the_faint_edges_of_a_scan():
    scan = Scan(np.exp(-((np.indices((8, 8)) - 3.5) ** 2).sum(0) / 5).astype("F"))
    x = np.exp(1j * np.arange(196.0).reshape(14, 14) ** 2).astype("F")
    model = jp.problem(amplitude=abs(scan(x)), operator=scan, real=False).model()
    signal = model.start(x)
    back = model.with_spectrum(signal * 0, signal.spectrum)
    np.testing.assert_allclose(model.answer(back.box), x, atol=0.02)


class Unitary(jp.operators.Operator):
    phase: jax.Array

    def forward(self, x):
        return jnp.stack([x, jnp.fft.fft(x * jnp.exp(1j * self.phase), norm="ortho")])

    def gram_diagonal(self):
        return 2


def test_an_integer_gram_diagonal_can_be_differentiated():
    x, phase = np.exp(1j * np.arange(6.0) ** 2).astype("F"), np.arange(6, dtype="f")

    def misfit(guess):
        problem = jp.problem(amplitude=abs(Unitary(phase)(x)), operator=Unitary(guess), real=False)
        return jp.unroll(problem, jp.Fienup(), x, 1).objective[-1]

    moved = phase + 0.1 * np.cos(phase**2)
    assert np.dot(jax.jit(jax.grad(misfit))(moved), moved - phase) > 0
