"""How much runs side by side. Sizes are in samples: those of one run's largest arrays."""

from typing import NamedTuple

from jax.sharding import Mesh

from jaxphase._backend.machine import core_count, device_bytes, on_cpu

# Arrays of its size that one run may hold at once, temporaries included.
ARRAYS_PER_RUN = 32
# Samples, over all lanes of a slice, that keep one CPU core fast, and that fill an accelerator.
_SLICE_SAMPLES, _DEVICE_SAMPLES = 2**15, 2**23
_MOST_LANES = 256
# More would be no faster, and idle on an easy problem: for a core, and for an accelerator.
_MOST_SEARCHING_TEAMS = 16, 4096
# An accelerator's last few problems get rounds this many times narrower.
_NARROWING = 16
_GROUP_SAMPLES, _MOST_ROUNDS_IN_A_GROUP = 2**16, 16
# Where no answer can end the work, each core takes slices of this many samples in all between two
# meetings, but no fewer and no more slices than these.
_WAVE_SAMPLES, _SLICES_IN_A_WAVE = 2**20, (8, 32)


class Layout(NamedTuple):
    """A round runs `slices` slices of `teams` attempts each, for `group` problems at a time."""

    teams: int
    slices: int
    group: int

    @property
    def attempts(self) -> int:
        """Those of a round."""
        return self.teams * self.slices

    def narrowing(self) -> list[tuple["Layout", int]]:
        """Layouts to use in turn, each while more than so many attempts can be handed out."""
        if self.teams < _NARROWING**2:
            return [(self, 0)]
        return [(self, self.attempts // 2), (self._replace(teams=self.teams // _NARROWING), 0)]


def slice_lanes(samples: int) -> int:
    """How many runs fill a slice on a CPU."""
    return max(1, min(_MOST_LANES, _SLICE_SAMPLES // samples))


def device_lanes(samples: int) -> int:
    """How many runs fill the accelerator, within half of its memory; 0 on a CPU."""
    if on_cpu():
        return 0
    room = device_bytes() / 2 / (ARRAYS_PER_RUN * 16)
    return max(1, int(min(_DEVICE_SAMPLES, room)) // samples)


def _workers(mesh: Mesh | None) -> int:
    return mesh.size if mesh is not None else core_count() if on_cpu() else 1


def lanes_at_once(layout: Layout, lanes: int, mesh: Mesh | None) -> int:
    """How many runs are in memory together."""
    return lanes * layout.teams * min(layout.slices, _workers(mesh))


def of_search(
    samples: int, lanes: int, cost: int, attempts: int, problems: int, mesh: Mesh | None
) -> Layout:
    """For `attempts` a problem, of `lanes` runs that each `cost` as much as so many plain ones."""
    teams = (
        device_lanes(samples) // lanes if not on_cpu() else slice_lanes(samples) // lanes // cost
    )
    total, workers = problems * attempts, _workers(mesh)
    teams = max(1, min(teams, _MOST_SEARCHING_TEAMS[not on_cpu()], -(-total // workers)))
    slices = workers if mesh is not None else min(workers, -(-total // teams))
    width = teams * slices
    if not on_cpu() and problems > 1:
        # Whole rounds, so that batches of many sizes share their programs.
        return Layout(teams, slices, width * min(-(-problems // width), _MOST_ROUNDS_IN_A_GROUP))
    rounds = min(max(_GROUP_SAMPLES // samples // width, 1), _MOST_ROUNDS_IN_A_GROUP)
    return Layout(teams, slices, min(problems, rounds * width))


def of_restarts(
    samples: int, lanes: int, attempts: int, problems: int, mesh: Mesh | None
) -> Layout:
    """For `attempts` a problem, of `lanes` runs, that all run whatever they find."""
    total, slices = problems * attempts, _workers(mesh)
    teams = (device_lanes(samples) or slice_lanes(samples)) // lanes
    teams = max(1, min(teams, -(-total // slices)))
    largest = problems
    if mesh is None and on_cpu():
        # The verdict's tables are for a whole group.
        largest = max(_GROUP_SAMPLES // samples, teams * slices)
        fewest, most = _SLICES_IN_A_WAVE
        slices *= min(max(_WAVE_SAMPLES // (teams * lanes * samples), fewest), most)
    group = evenly(problems, max(1, min(teams * slices // attempts, largest)))
    return Layout(teams, slices, group)


def evenly(count: int, most: int) -> int:
    """The size of the fewest equal parts, of at most `most`, that hold `count`."""
    return -(-count // -(-count // most))
