"""Train the untuned search's spectrogram schedules: python -m bench.train_spectrogram

They learn from speech_a and jazz alone, so that speech_b and trumpet can test them.
"""

import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxphase as jp
from bench.common import recording
from jaxphase._learn.parameters import make_basis
from jaxphase._recipes import spectrogram, trained

STEPS, UPDATES, FRAMES, CLIPS = spectrogram.SCHEDULE_LENGTH, 200, 40, 4
START = spectrogram.LearnedGriffinLim()
NAMES = ("momentum", "reflection", "memory", "relaxation", "push", "bend", "soft")
BASIS = make_basis(STEPS, True, True, np.float32)
# Frame size, hop, window and steps. Longer runs keep the entry that they dwell on stable.
SETTINGS = [(1024, 256, "hann", 32), (512, 256, "hann", 32), (512, 128, "hann", 64)]
ORDER = (0, 0, 1, 0, 2)


def solver_at(offsets):
    rows = dict(zip(NAMES, offsets @ BASIS.T, strict=True))
    values = {name: getattr(START, name) + row for name, row in rows.items()}
    return START.replace(**values | {"soft": START.soft * jnp.exp(2 * rows["soft"])})


@functools.partial(jax.jit, static_argnums=2)
@functools.partial(jax.vmap, in_axes=(None, 0, None))
@jax.value_and_grad
def decibels(offsets, clip, setting):
    stft = jp.operators.STFT(len(clip), *setting[:3])
    model = jp.problem(amplitude=abs(stft(clip)), operator=stft).model()
    solver = solver_at(offsets).replace(steps=setting[3])
    state = solver.init(model, spectrogram.phase_gradient_start(model), None)

    state = jax.lax.scan(
        lambda s, k: (solver.step(model, s, k), None), state, jnp.arange(setting[3])
    )[0]
    return 20 * jnp.log10(model.residual(model.lift(solver.estimate(model, state, setting[3]))))


def train():
    sounds, rng = [recording(name) for name in ("speech_a", "jazz")], np.random.default_rng(0)

    def clips(setting):
        length = FRAMES * setting[1]
        return np.stack(
            [x[rng.integers(len(x) - length) :][:length] for x in sounds * (CLIPS // 2)]
        )

    checks = [(clips(SETTINGS[i]), SETTINGS[i]) for i in ORDER]
    optimizer = optax.adam(optax.cosine_decay_schedule(0.008, UPDATES, 0.1))
    offsets = jnp.zeros((len(NAMES), BASIS.shape[1]))
    state, best, pace = optimizer.init(offsets), (np.inf, offsets), 1.0
    for update in range(UPDATES + 1):
        if update % 20 == 0:
            loss = np.mean([decibels(offsets, *check)[0] for check in checks])
            print(f"{update} updates: {loss:.1f} dB", flush=True)
            best = (loss, offsets) if loss < best[0] else best
            if not loss < best[0] + 0.7:  # It has stepped into an instability.
                offsets, pace = best[1], 0.6 * pace
        setting = SETTINGS[ORDER[update % len(ORDER)]]
        gradients = decibels(offsets, clips(setting), setting)[1]
        sizes = np.linalg.norm(gradients, axis=(1, 2), keepdims=True)
        change, state = optimizer.update(np.nan_to_num(gradients / sizes).mean(0), state)
        offsets += pace * change
    solver = jax.tree.map(np.asarray, solver_at(best[1]))
    jp.save(Path(trained.__file__).with_name("spectrogram.npz"), solver)


if __name__ == "__main__":
    train()
