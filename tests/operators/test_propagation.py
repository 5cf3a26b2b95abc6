import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxphase as jp
from jaxphase.operators import Propagation

RNG = np.random.default_rng(0)


def gaussian_beam(n, pixel, waist, wavelength, z):
    squared_radius = ((np.indices((n, n)) - n // 2) ** 2).sum(0) * pixel**2
    spread = 1 + 1j * z * wavelength / (np.pi * waist**2)
    return np.exp(-squared_radius / waist**2 / spread) / spread


@pytest.mark.parametrize("unit", [1.0, 1e-6, 1e3])
def test_a_gaussian_beam_spreads_as_its_closed_form_says(unit):
    pixel, waist, wavelength, distances = 5 * unit, 40 * unit, 0.6 * unit, np.r_[-2e3, 5e3] * unit
    planes = Propagation((128, 128), distances, wavelength=wavelength, pixel=pixel)
    found = planes(gaussian_beam(128, pixel, waist, wavelength, 0))
    wanted = [gaussian_beam(128, pixel, waist, wavelength, z) for z in distances]
    np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_a_grating_returns_at_the_talbot_distance_and_is_shifted_half_way():
    grating = np.tile(np.arange(8) < 3, 64).astype(np.float32)
    talbot = 2 * 8e-7**2 / 1e-10
    images = Propagation(512, [talbot / 2, talbot], wavelength=1e-10, pixel=1e-7)(grating)
    np.testing.assert_allclose(abs(images), [np.roll(grating, 4), grating], atol=1e-4)


def test_steep_waves_get_their_exact_phase_and_evanescent_ones_decay():
    planes = Propagation(64, 0.7, wavelength=1.0, pixel=0.25, band_limit=False)
    frequencies = np.fft.fftfreq(64, 0.25)
    wanted = np.exp(2j * np.pi * 0.7 * (np.sqrt(1 - frequencies**2 + 0j) - 1))
    np.testing.assert_allclose(planes.transfer(), wanted, atol=1e-5)


def test_a_diverging_beam_gives_the_magnified_image():
    n, source, distance, pixel = 2048, 4000.0, 4000.0, 1.0
    places = (np.arange(n) - n // 2) * pixel
    sample = np.exp(0.7j * np.exp(-((places / 12) ** 2)))
    beam = np.exp(1j * np.pi * places**2 / (0.5 * source) - (places / 300) ** 8)
    direct = Propagation(n, distance, wavelength=0.5, pixel=pixel)
    contrast = abs(np.asarray(direct(beam * sample)) / np.asarray(direct(beam)))
    scaled = Propagation(n, distance, wavelength=0.5, pixel=2 * pixel, magnification=2)
    middle = np.arange(-100, 100)
    found = abs(np.asarray(scaled(sample)))[n // 2 + middle]
    np.testing.assert_allclose(found, contrast[n // 2 + 2 * middle], atol=3e-3)
    assert np.ptp(found) > 0.1


def test_light_that_leaves_a_padded_grid_does_not_return():
    places = np.arange(128)
    tilted = np.exp(-(((places - 100) / 8) ** 2) + 2j * np.pi * 0.25 * places)
    options = {"wavelength": 0.1, "pixel": 1.0}
    with pytest.warns(UserWarning, match="carries only 43%"):
        limited = Propagation(128, 3000.0, **options)
    wrapped = Propagation(128, 3000.0, **options, band_limit=False)
    padded = Propagation(128, 3000.0, **options, padding=128)
    sizes = [np.linalg.norm(planes(tilted)) for planes in (wrapped, limited, padded)]
    assert sizes[0] == pytest.approx(np.linalg.norm(tilted), rel=1e-4)
    assert sizes[1] < 0.3 * sizes[0] and sizes[2] < 0.01 * sizes[0]


@pytest.mark.parametrize("padding", [0, 5])
def test_the_adjoint_and_the_shifts(padding):
    options = {"wavelength": 0.5, "pixel": [1.0, 1.5], "padding": padding}
    planes = Propagation((12, 10), [0.0, 9.0], **options, shifts=[[2, -1], [0.3, 0]])
    x, y = (RNG.normal(size=(*shape, 2)) @ [1, 1j] for shape in [(12, 10), (2, 12, 10)])
    assert np.vdot(y, planes(x)) == pytest.approx(np.vdot(planes.adjoint(y), x), rel=1e-4)
    np.testing.assert_allclose(planes(x)[0, 2:, :-1], x[:-2, 1:], atol=1e-5)


@pytest.mark.slow
def test_a_distance_has_its_gradient():
    x = np.exp(1j * RNG.normal(size=(16, 16))).astype(np.complex64)

    def brightness(z):
        return jnp.abs(Propagation((16, 16), z, wavelength=0.5, pixel=1.0)(x)[3, 4]) ** 2

    slope = (brightness(8.01) - brightness(7.99)) / 0.02
    assert jax.grad(brightness)(8.0) == pytest.approx(float(slope), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("padding", [0, 8])
def test_solve_recovers_a_wave_from_its_planes(padding):
    wave = np.exp(0.3j * RNG.normal(size=(24, 24))).astype(np.complex64)
    planes = Propagation((24, 24), [0, 7, 20, 45], wavelength=0.5, pixel=1.0, padding=padding)
    problem = jp.problem(amplitude=abs(planes(wave)), operator=planes, real=False)
    result = jp.solve(problem, jp.FISTAPH(), x0=np.ones((24, 24)), max_steps=600)
    assert jp.metrics.relative_error(result.x, wave, operator=planes) < 0.01


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"wavelength": 0}, "wavelength is 0"),
        ({"pixel": [1, 1, 1]}, "one for each axis"),
        ({"distances": [np.nan]}, "distances contains NaN"),
        ({"distances": "far"}, "real numbers"),
        ({"shape": (4, 4, 4)}, "rows, columns"),
        ({"shifts": [1.0, 2.0]}, "each distance and axis"),
    ],
)
def test_bad_geometry_is_named(changes, cause):
    usual = {"shape": (8, 8), "distances": [1.0], "wavelength": 0.5, "pixel": 1.0}
    with pytest.raises((ValueError, TypeError), match=cause):
        Propagation(**usual | changes)


def test_total_variation_within_a_bound_on_the_modulus():
    x = (30 * RNG.normal(size=(2, 2)) @ [1, 1j] + 60).astype(np.complex64)
    variation, bound = jp.priors.TotalVariation(500.0, iterations=300), jp.priors.MaxModulus(20.0)
    # So large a lambda leaves a constant: the mean, cut back to the bound.
    np.testing.assert_allclose((variation + bound).prox(x), 20 * np.sign(x.mean()), rtol=1e-3)
    np.testing.assert_allclose((jp.priors.L1(1.0) + bound).prox([3j, 40]), [2j, 20], rtol=1e-6)
