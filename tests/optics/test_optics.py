import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from PIL import Image

import jaxphase as jp
from bench import holograms, samples
from bench.optics import OPTICS, counts_of, figures_of, from_the_truth, spot_targets, square_pixels
from bench.samples import contrast_error
from jaxphase._cli import main

RNG = np.random.default_rng(0)
N, THREE = 64, np.array([25.0, 60.0, 110.0])


def reconstruct(counts, distances, **options):
    return jp.optics.reconstruct(counts, distances, **OPTICS | options)


@pytest.mark.heavy
@pytest.mark.parametrize("sign", [1, -1])
def test_one_hologram_gives_the_cells_but_is_not_vouched_for(sign):
    errors = []
    for family in samples.CELLS * 2:
        wave = family(RNG, N)
        wave = wave if sign > 0 else wave.conj()
        result = reconstruct(counts_of(RNG, wave, [80.0]), 80.0)
        errors.append(contrast_error(result.x, wave))
        assert not result.solved
    assert np.median(errors) < 0.25


@pytest.mark.rate
def test_three_planes_are_no_worse_than_a_start_from_the_truth():
    for family in samples.CELLS:
        counts = counts_of(RNG, wave := family(RNG, N), THREE)
        result = reconstruct(counts, THREE)
        best = contrast_error(from_the_truth(counts, THREE, wave), wave)
        assert result.solved and contrast_error(result.x, wave) < best
        np.testing.assert_array_equal(result.distances, THREE)


@pytest.mark.heavy
def test_rough_distances_are_refined_and_drifts_aligned():
    wave, shifts = samples.round_cells(RNG, N), [[0, 0], [2.3, -1.2], [-3.5, 0.4]]
    counts = counts_of(RNG, wave, THREE, shifts=shifts)
    result = reconstruct(counts, THREE * [1.08, 0.94, 1.05])
    np.testing.assert_allclose(result.distances, THREE, rtol=0.02)
    np.testing.assert_allclose(result.shifts, shifts, atol=0.05)
    assert contrast_error(result.x, wave) < 0.05
    assert not reconstruct(counts, THREE * [1.08, 0.94, 1.05], refine=False).solved
    single = reconstruct(counts[2], 1.08 * THREE[2])
    assert single.distances[0] == pytest.approx(THREE[2], rel=0.03)


@pytest.mark.heavy
def test_an_image_whose_squared_size_overflows_an_integer():
    rng = np.random.default_rng(1)
    wave = samples.round_cells(rng, 224)
    result = reconstruct(counts_of(rng, wave, THREE), THREE * 1.03)
    assert contrast_error(result.x, wave) < 0.05


@pytest.mark.heavy
def test_a_camera_sees_part_of_a_sample_through_an_uneven_beam():
    wave, window = samples.flat_cells(RNG, 128), np.s_[30:94, 20:100]
    flat = 1 + 0.5 * np.sin(np.arange(80) / 9) * np.ones((64, 1))
    exposures = np.array([1, 2, 0.7])[:, None, None]
    counts = RNG.poisson(counts_of(RNG, wave, THREE, 1e8)[:, *window] / 1e4 * flat * exposures)
    counts[:, 20:23, 40] = 0
    result = reconstruct(np.ma.masked_equal(counts, 0), THREE, flat=1e4 * flat)
    assert contrast_error(result.x, wave[window]) < 0.15
    assert np.mean(abs(result.x)) == pytest.approx(np.mean(abs(wave[window])), rel=0.02)


@pytest.mark.heavy
@pytest.mark.parametrize("seed", [1, 2])
def test_exact_images_of_a_sample_with_no_clear_ground(seed):
    wave = samples.tissue(np.random.default_rng(seed), N)
    planes = jp.operators.Propagation((N, N), THREE, **OPTICS)
    result = reconstruct(abs(planes(wave)) ** 2, THREE)
    assert "no clear ground" in result.recipe and contrast_error(result.x, wave) < 0.02


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"distances": [1.0, 2.0]}, "3 images but 2 distances"),
        ({"wavelength": 5e-7}, "one unit"),
        ({"counts": np.ones(9)}, "one image"),
        ({"counts": np.full((3, 16, 16), np.nan)}, "NaN"),
        ({"counts": np.ones((3, 16, 16)) * [[[1]], [[0]], [[1]]]}, "plane 1 holds no light"),
        ({"flat": np.ones((4, 4))}, "flat has shape"),
        ({"noise": -1.0}, "noise is negative"),
    ],
)
def test_bad_images_are_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        reconstruct(**{"counts": np.ones((3, 16, 16)), "distances": THREE / 4} | changes)


@pytest.mark.heavy
def test_spots_are_even_and_the_figures_are_those_of_the_phase():
    targets = np.array([target for _, target in spot_targets(RNG, count=4)])
    masks = jax.jit(jp.optics.hologram)(targets)
    for index, target in enumerate(targets):
        figures = figures_of(masks.phase[index], target)
        assert (
            figures["unevenness"] < 0.01
            and figures["efficiency"] > 0.78 * square_pixels(target.shape)[target > 0].min()
        )
        for name, value in figures.items():
            assert getattr(masks[index], name) == pytest.approx(value, abs=1e-4)


def far_field(beam, phase):
    return abs(np.fft.fftshift(np.fft.fft2(beam * np.exp(1j * np.asarray(phase))))) ** 2


def test_a_mask_respects_the_beam_the_levels_and_each_spots_share():
    rows, columns = np.indices((65, 80))
    beam = np.exp(-((rows - 32) ** 2 + (columns - 40) ** 2) / 900 + 0.01j * rows**2)
    target = np.zeros((65, 80))
    target[[10, 20, 50, 41], [15, 60, 33, 70]] = shares = [1, 2, 3, 0.5]
    mask = jp.optics.hologram(target, beam=beam, levels=8, fill=0)
    assert len(np.unique(mask.phase)) == 8 and mask.phase.max() < 2 * np.pi
    light = far_field(beam, mask.phase)[[10, 20, 50, 41], [15, 60, 33, 70]]
    np.testing.assert_allclose(light / light[0], shares, rtol=0.03)


def test_a_free_zone_takes_the_stray_light_of_a_picture():
    distance = np.hypot(*np.indices((64, 64)) - 28)
    target, free = 1.0 * (distance < 8), distance > 16
    dark = (target == 0) & ~free
    plain, cleared = (jp.optics.hologram(target, free=zone, fill=0) for zone in (None, free))
    assert plain.error < 0.02 and plain.efficiency > 0.9 and cleared.error < 0.05
    assert far_field(1, cleared.phase)[dark].sum() < 0.2 * far_field(1, plain.phase)[dark].sum()


def test_bad_targets_are_named_or_give_nan_when_traced():
    for target, cause in [(np.zeros((8, 8)), "dark everywhere"), (-np.eye(8), "negative")]:
        with pytest.raises(ValueError, match=cause):
            jp.optics.hologram(target)
        assert np.isnan(jax.jit(jp.optics.hologram)(target).efficiency)


@pytest.mark.slow
def test_the_commands_read_and_write_images(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    wave = samples.round_cells(RNG, 32)
    for index, image in enumerate(counts_of(RNG, wave, [-20.0, 25.0, 60.0])):
        Image.fromarray(image.astype(np.uint16)).save(f"{index}.png")
    words = "reconstruct 0.png 1.png 2.png --distances=-2e1,25,60 --wavelength 0.5 --pixel 1"
    assert main([*words.split(), "-o", "wave.tif", "--plot", "wave.png", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["distances"] == [-20, 25, 60]
    modulus, phase = jp.files.read("wave.tif")
    assert contrast_error(modulus * np.exp(1j * phase), wave) < 0.05
    assert main([*words.split(), "-o", "0.png"]) == 2

    target = np.zeros((64, 64), np.uint8)
    target[10:30:6, 20:50:7] = 255
    Image.fromarray(target).save("spots.png")
    assert main(["hologram", "spots.png", "-o", "mask.bmp", "--plot", "mask.png"]) == 0
    figures = figures_of(jp.files.read("mask.bmp") / 256 * 2 * np.pi, target / 255)
    assert figures["unevenness"] < 0.01
    assert plt.imread("wave.png").std() > 0 and plt.imread("mask.png").std() > 0


def test_spots_are_even_behind_square_pixels_at_any_place_and_depth():
    places, depths, shares = (
        RNG.uniform(6, 42, (9, 2)),
        RNG.uniform(-15, 15, 9),
        RNG.uniform(1, 2, 9),
    )
    mask = jp.optics.spots((48, 48), places, depths=depths, intensities=shares, levels=200)
    assert mask.greys(200).max() < 200 and np.allclose(
        mask.greys(200) * np.pi / 100, mask.phase, atol=1e-4
    )
    # The modulator is sampled finely here, so that its pixels are squares.
    wave, at = (
        np.kron(np.exp(1j * np.asarray(mask.phase)), np.ones((8, 8))),
        (np.arange(384) - 195.5) / 384,
    )
    light = []
    for (row, column), depth in zip(places - 24, depths, strict=True):
        down, across = (np.exp(-2j * np.pi * (k * at + depth * at**2 / 2)) for k in (row, column))
        light.append(abs(down @ wave @ across / wave.size) ** 2)
    ratios = np.divide(light, shares)
    assert mask.unevenness < 0.01 and np.ptp(ratios) < 0.06 * ratios.mean()
    assert mask.efficiency == pytest.approx(np.sum(light), rel=0.05)


@pytest.mark.heavy
def test_the_focus_is_found_or_said_to_be_unclear():
    rng = np.random.default_rng(3)
    wave = samples.round_cells(rng, 128)
    result = reconstruct(counts_of(rng, wave, [90.0]), None)
    assert (
        result.distances[0] == pytest.approx(90, rel=0.03) and contrast_error(result.x, wave) < 0.1
    )
    with pytest.raises(ValueError, match="no clear focus"):
        reconstruct(rng.poisson(1000, (128, 128)), None)


@pytest.mark.heavy
def test_a_stage_that_counts_against_the_beam():
    counts = counts_of(RNG, wave := samples.round_cells(RNG, N), THREE)
    assert "against the beam" in reconstruct(counts, -THREE).message
    result = reconstruct(counts, -THREE, sample="delay")
    assert np.array_equal(result.distances, THREE) and contrast_error(result.x, wave) < 0.05


@pytest.mark.parametrize("distance", [0.6, 6.0])
def test_one_material_gives_tens_of_radians_unwrapped(distance):
    phase = -25 * np.exp(-((np.hypot(*np.indices((128, 128)) - 64) / 28) ** 2))
    counts = counts_of(RNG, np.exp(phase * (1j + 1 / 300)), [distance], 1e5)
    result = reconstruct(counts, distance, delta_beta=300)
    assert np.std(result.phase - phase) < 0.1 * phase.std() and not result.solved


@pytest.mark.slow
def test_edges_alone_are_said_to_need_delta_beta():
    counts = counts_of(RNG, samples.soft_cells(RNG, N), [0.6])
    with pytest.warns(UserWarning, match="give delta_beta"):
        assert "give delta_beta" in reconstruct(counts, 0.6).message


@pytest.mark.heavy
def test_measured_cheek_cells_delay_by_about_a_radian(data_folder):
    images, distances, lengths = holograms.measured("cheek")
    result = jp.optics.reconstruct(images, None, **lengths)
    assert result.distances[0] == pytest.approx(distances[0], rel=0.05)
    assert 0.7 < result.phase[105:150, 35:65].mean() - result.phase[100:160, 95:125].mean() < 1.6
