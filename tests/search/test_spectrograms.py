"""Spectrograms as people have them: padded in other ways, edited, and in two channels."""

import wave

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import jaxphase as jp
from jaxphase._cli import main
from jaxphase.operators import STFT

TIME = np.arange(2048)
SOUND = sum(np.sin(k * (0.11 * TIME + 3 * np.sin(TIME / 150)) + k) / k for k in range(1, 7)) / 4
OPERATOR = STFT(2048, 128, 32)


def spectrogram(x, padding="constant", window=128):
    frames = sliding_window_view(x if padding is None else np.pad(x, 64, padding), 128)[::32]
    return abs(np.fft.rfft(frames * np.pad(np.hanning(window + 1)[:-1], 64 - window // 2))).T


@pytest.mark.parametrize(("ours", "theirs"), [("reflect", "reflect"), ("none", None)])
def test_other_paddings_and_their_adjoints(ours, theirs):
    operator, rng = STFT(2048, 128, 32, padding=ours), np.random.default_rng(0)
    np.testing.assert_allclose(abs(operator(SOUND)), spectrogram(SOUND, theirs), atol=1e-4)
    x = rng.normal(size=2048)
    y = np.asarray(operator(rng.normal(size=2048))) + np.asarray(operator(x)) * (1 + 1j)
    assert np.vdot(operator(x), y).real == pytest.approx(
        x @ np.asarray(operator.adjoint(y)), rel=1e-4
    )


EXACT = spectrogram(SOUND)
BANDS = np.maximum(1 - abs(np.arange(65) - np.linspace(0, 64, 22)[:, None]) / 3, 0)
EDITS = {
    "exact": EXACT,
    "spliced": np.hstack([EXACT[:, 40:], EXACT[:, :40]]),
    "muted": EXACT * (abs(np.arange(65) - 30) > 3),
    "thresholded": EXACT * (np.quantile(EXACT, 0.8) < EXACT),
    "from bands": np.maximum(np.linalg.pinv(BANDS) @ BANDS @ EXACT, 0),
    "reflected": spectrogram(SOUND, "reflect"),
}


@pytest.mark.parametrize("name", EDITS)
def test_more_steps_are_never_worse(name):
    problem = jp.problem(amplitude=EDITS[name], operator=OPERATOR)
    residuals = [float(jp.solve(problem, max_steps=n).residual) for n in (32, 40, 100, 300, 1200)]
    assert (np.diff(residuals) <= 1e-6).all()


def test_fast_griffin_lim_is_no_better():
    ratios = []
    for data in EDITS.values():
        problem = jp.problem(amplitude=data, operator=OPERATOR)
        plain = jp.solve(problem, jp.FISTAPH(momentum=0.99), restarts=5, max_steps=100, tol=0)
        ratios.append(jp.solve(problem, max_steps=100).residual / plain.restart_residuals)
    assert np.mean(ratios) < 1 and np.min(ratios, 1).max() < 1


def test_data_that_nothing_fits_are_not_called_explained():
    noise = np.random.default_rng(0).random(EXACT.shape) ** 8
    result = jp.solve(jp.problem(amplitude=noise, operator=OPERATOR), max_steps=100)
    assert result.residual > 0.2 and result.status == jp.Status.OUT_OF_STEPS


def sound_of(tmp_path, data, flags=""):
    np.save(tmp_path / "s.npy", data)
    command = f"solve {tmp_path}/s.npy --amplitude --hop 32 --max-steps 100 -o {tmp_path}/out.wav"
    assert main(f"{command} {flags}".split()) in (0, 1)
    with wave.open(str(tmp_path / "out.wav")) as file:
        levels = np.frombuffer(file.readframes(9999), "<i2")
        return levels.reshape(-1, file.getnchannels()).T / 32767


def test_stereo_with_a_short_window_and_reflected_ends(tmp_path):
    data = np.stack([spectrogram(x, "reflect", 96) for x in (SOUND, SOUND[::-1] / 2)])
    sound = sound_of(tmp_path, data, "--window-length 96 --padding reflect")
    for channel, wanted in zip(sound, data, strict=True):
        error = spectrogram(channel, "reflect", 96) - wanted
        assert np.linalg.norm(error) < 0.08 * np.linalg.norm(wanted)


def test_a_faint_sound_is_amplified_and_that_is_said(tmp_path, capsys):
    assert abs(sound_of(tmp_path, EXACT / 640)).max() > 0.5
    assert "amplified" in capsys.readouterr().err
