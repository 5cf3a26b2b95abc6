"""How much runs side by side."""

import math
from typing import Any, NamedTuple

import jax
from jax.sharding import Mesh

from jaxphase._backend import parallel
from jaxphase._problem.data import samples_of
from jaxphase._problem.problem import Problem
from jaxphase._search.plan import Plan

# Samples of the grid, over all lanes of a slice, that keep one CPU core fast.
_SLICE_SAMPLES = 2**15
_MOST_LANES = 256
# More would be no faster, and idle on an easy problem.
_MOST_SEARCHING_TEAMS = 16
_ACCELERATOR_WIDENING = 128
_GROUP_SAMPLES = 2**16
_QUEUED_TEAMS = 8


class Layout(NamedTuple):
    """A round runs `slices` slices of `teams` attempts each, for `group` problems at a time."""

    teams: int
    slices: int
    group: int


def footprint(problem: Problem) -> int:
    """What one run costs, in samples. A matrix's entries are cheap, as products are fast."""
    entries = sum(leaf.size for leaf in jax.tree.leaves(problem.operator)) // math.prod(
        problem.batch
    )
    return max(samples_of(problem), entries // 16)


def slice_lanes(problem: Problem) -> int:
    """How many runs on this grid fill a slice on a CPU."""
    return max(1, min(_MOST_LANES, _SLICE_SAMPLES // footprint(problem)))


def lay_out(problem: Problem, plan: Plan, attempts: int, mesh: Mesh | None, traced: bool) -> Layout:
    """The layout for a flat batch whose problems each get `attempts` attempts."""
    (problems,), lanes = problem.batch, plan.lanes
    devices = parallel.core_count() if mesh is None else mesh.size
    teams = max(1, slice_lanes(problem) // (lanes * plan.lane_cost))
    teams = min(teams, _MOST_SEARCHING_TEAMS) if plan.is_search else teams
    if not parallel.on_cpu():
        devices = 1 if mesh is None else mesh.size
        teams = max(1, _ACCELERATOR_WIDENING * _SLICE_SAMPLES // (lanes * footprint(problem)))
    total = problems * attempts
    teams = min(teams, -(-total // devices))
    slices = devices
    if mesh is None:
        # Where no answer can end the work, a core that is done early takes another slice.
        waves = 1 if plan.is_search or traced else max(1, _QUEUED_TEAMS // teams)
        slices = min(devices * waves, -(-total // teams))
    group = max(_GROUP_SAMPLES // footprint(problem), teams * slices)
    group = min(group - group % (teams * slices), 16 * teams * slices)
    return Layout(teams, slices, min(problems, group))


def in_slices(work: Any, layout: Layout) -> Any:
    """A round's attempts, with an axis of slices before that of teams."""
    return jax.tree.map(lambda a: a.reshape(layout.slices, layout.teams, *a.shape[1:]), work)


def joined(tree: Any) -> Any:
    """The tree with its first two axes as one."""
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), tree)
