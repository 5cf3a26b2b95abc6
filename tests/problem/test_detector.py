"""What is found of a detector, and that every field uses it."""

import numpy as np
import pytest

import jaxphase as jp

RNG = np.random.default_rng(0)
LIGHT = np.tile(np.outer(np.geomspace(0.03, 60, 48), np.geomspace(0.03, 60, 64)), (24, 1, 1))


@pytest.mark.parametrize(
    ("dark", "gain", "noise", "dtype"),
    [
        (0, 1, 0, "i4"),
        (0, 64, 0, "u4"),
        (100, 4, 3, "u2"),
        (0, 0.013, 0.004, "f4"),
        (-60, 20, 4, "i4"),
    ],
)
def test_the_dark_level_and_the_gain_are_found_in_any_type(dark, gain, noise, dtype):
    readings = dark + gain * RNG.poisson(LIGHT) + noise * RNG.normal(size=LIGHT.shape)
    found = jp.Detector().fitted((readings if dtype == "f4" else np.rint(readings)).astype(dtype))
    assert abs(found.dark - dark) < 0.3 * gain and found.gain == pytest.approx(gain, rel=0.12)
    assert abs(found.read_noise - noise) < 0.3 * gain
    assert found.saturation == np.inf and not np.any(found.bad)


@pytest.mark.parametrize("dtype", ["u2", "i4", "f4"])
def test_clipping_gaps_and_hot_pixels_are_found_in_any_type(dtype):
    frames, bad = np.minimum(RNG.poisson(LIGHT), 2500).astype(dtype), np.zeros((48, 64), bool)
    frames[:, 20:22], frames[:, 5, 30] = 65535 if dtype == "u2" else -1, 900 + RNG.poisson(9, 24)
    bad[20:22] = bad[5, 30] = True
    found = jp.Detector().fitted(frames)
    assert found.saturation == 2500 and np.array_equal(found.bad, bad) and found.gain == 1


def test_what_is_stated_wins():
    frames = np.minimum(100 + 4 * RNG.poisson(LIGHT), 4000)
    found = jp.Detector(dark=90, gain=3, saturation=np.inf, bad=False).fitted(frames)
    assert (found.dark, found.gain, found.saturation) == (90, 3, np.inf) and not found.bad


@pytest.mark.parametrize(
    "stated", [{"gain": -1}, {"dark": np.nan}, {"saturation": 0}, {"gain": "2"}]
)
def test_an_impossible_detector_is_refused(stated):
    with pytest.raises(ValueError, match=next(iter(stated))):
        jp.Detector(**stated)


def test_a_pattern_loses_its_dark_level_and_its_clipped_pixels():
    x = np.pad(RNG.random((12, 12)), (0, 52))
    counts = RNG.poisson(
        3
        * abs(np.fft.fft2(x, (64, 64))) ** 2
        * np.exp(-200 * np.add.outer(*[np.fft.fftfreq(64) ** 2] * 2))
    )
    readings = np.minimum(200 + 2 * counts, 4095).astype("u2")
    with pytest.warns(UserWarning, match="dark level of 200 .* saturated at 4095"):
        found = jp.problem(intensity=readings, support=16)
    assert np.array_equal(found.missing, readings == 4095)
    assert np.allclose(found.amplitude**2, np.where(readings == 4095, 0, 2 * counts), rtol=1e-5)


@pytest.mark.slow
def test_a_scan_from_a_camera_is_as_good_as_with_the_camera_stated():
    made = jp.ptycho.simulate(0, size=32, frames=64, counts=300, sample="clouds")
    counts = made.scan.intensity
    readings = np.rint(80 + 3 * counts + RNG.normal(0, 2, counts.shape)).clip(0, 8191).astype("u2")
    readings[:, 14] = 0
    errors = []
    for detector in (jp.Detector(80, 3, 2, 8191, np.indices((32, 32))[0] == 14), None):
        result = jp.ptycho.solve(
            jp.ptycho.scan(readings, made.scan.positions, detector=detector), find_stage=False
        )
        errors.append(
            jp.metrics.object_error(result.object, made.object, weights=result.illumination)
        )
        assert result.solved
    assert errors[1] < 1.3 * errors[0] and abs(result.detector.dark - 80) < 1.5
    assert "dark level" in result.describe()
