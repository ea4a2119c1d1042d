"""One class as a restless arm, and its Whittle index at one belief."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from bayesqueue_gym.errors import ConvergenceError
from bayesqueue_gym.index import ladder, queue_grid, stages, stopping
from bayesqueue_gym.index.stopping import WIDTH
from bayesqueue_gym.jit import Array
from bayesqueue_gym.model.families.family import Belief, Family
from bayesqueue_gym.model.families.two_point import TwoPoint
from bayesqueue_gym.records import allocate, record_type
from bayesqueue_gym.simd import SINGLE
from bayesqueue_gym.threads import stop_if_cancelled

RESOLUTIONS = (0.3, 0.6, 0.95, 1.5, 2.4, 4.0, 6.5, 10.0, 16.0)
MOST_STAGES = 2**21
_FIRST_GUESSES = np.linspace(0, 1, WIDTH) ** 2


def default_tolerance(family: Family) -> float:
    return 1e-4 if family.discrete else 1e-3


@dataclass(frozen=True)
class Arm:
    """All that a class's index depends on. Equal arms share one table."""

    family: Family
    arrival_rate: float
    service_rate: float
    discount_rate: float
    tolerance: float

    @functools.cached_property
    def queues(self) -> Array:
        """The queue lengths at which the index is computed. Past the last it is constant."""
        rates = self.arrival_rate, self.service_rate, self.discount_rate
        low, high = self.family.mean_range
        # Two values far apart give the sharpest bends: one reward can then settle the matter.
        roughness = min(
            (high - low) / max(1.5 * low, 1e-300), 1.0 if self.family.two_valued else 0.25
        )
        exponent = queue_grid.emptying_exponent(*rates)
        return queue_grid.queue_nodes(exponent, self.tolerance, max(roughness, 0.05))

    @functools.cached_property
    def _steps(self) -> queue_grid.QueueSteps:
        rates = self.arrival_rate, self.service_rate, self.discount_rate
        return queue_grid.queue_steps(self.queues, *rates)

    @property
    def _patience(self) -> float:
        """The discounted number of completions in endless service, 1 / (1 − δ)."""
        return 1 + self.service_rate / self.discount_rate

    @functools.cached_property
    def _ladders(self) -> dict[float, tuple[int, Array] | None]:
        return {}

    def premiums(self, belief: Belief) -> Array:
        """log(index / (μ · mean reward)) at each of ``queues``."""
        family = self.family
        if isinstance(family, TwoPoint) and ladder.is_ladder(family):
            rung = math.floor(belief[1] / family.evidence[0] + 1e-7)
            offset = round(belief[1] / family.evidence[0] - rung, 7)
            if offset not in self._ladders:
                self._ladders[offset] = ladder.ladder_premiums(
                    family, self._steps.exact, self._patience, self.tolerance, offset
                )
            if solved := self._ladders[offset]:
                first, rows = solved
                inside = 0 <= rung - first < len(rows)
                return np.asarray(rows[rung - first]) if inside else np.zeros(len(self.queues))
        return self._refined(belief)

    def _refined(self, belief: Belief) -> Array:
        """Solve the stopping problem at rising resolution until two in a row agree.

        The finer is returned. Its error is of second order, so less than their difference.
        """
        family, patience = self.family, self._patience
        a, b = map(float, belief)
        deepest, widest = map(float, family.learning_span)
        problem = stages.Problem(
            family.formulas, a, b, family.discrete, patience, deepest, widest, 0.0
        )
        jumps = np.empty((2, stages.OUTCOMES))
        mean, step, spread = stages.mean_spread(problem, jumps)
        least, greatest = family.mean_range
        # No stopping rule can gain more than one that learns θ from its first reward.
        ceiling = min(spread * math.sqrt(patience) / 2, greatest - mean, (mean - least) * patience)
        if ceiling <= 0.02 * self.tolerance * mean:
            return np.zeros(len(self.queues))

        bonuses = _FIRST_GUESSES * min(ceiling, 3 * spread, step * patience**0.5)
        previous = None
        for resolution in RESOLUTIONS:
            roots = self._solve(problem._replace(resolution=resolution), bonuses, jumps)
            # The first pass only finds the range, so it can confirm nothing but a small bonus.
            trusted = resolution > RESOLUTIONS[1] or roots[-1] < 30 * self.tolerance * mean
            if previous is not None and trusted:
                change = np.max(np.abs(roots - previous) / (mean + roots))
                if change <= 0.6 * self.tolerance:
                    return np.asarray(np.log1p(np.maximum.accumulate(roots) / mean))
            gap = self.tolerance * mean * min(2 / resolution, 4 / resolution**2)
            previous, bonuses = roots, _bonuses_around(roots, gap)
        raise self._failure(belief)

    def _solve(self, problem: stages.Problem, bonuses: Array, jumps: Array) -> Array:
        """The bonus that zeroes C at each queue node, at one resolution."""
        width, size = max(24, int(64 * problem.resolution)), len(self.queues)
        values = SINGLE.zeros(2, width, size, WIDTH)
        scratch = jumps, np.zeros(width), values, SINGLE.zeros(1, size, WIDTH)
        roots, room, powers = np.empty(size), 2**11, len(self._steps.matrices)
        belief = problem.a, problem.b
        room_above = self.family.mean_range[1] - self.family.mean_at(*belief)
        for _ in range(100):
            top, plan = bonuses[-1], allocate(record_type(stages.Stage), room)
            last = stages.plan_stages(
                problem, min(0.999 * room_above, bonuses[-2]), powers, width, plan, jumps
            )
            if last < 0:
                if (room := 4 * room) > MOST_STAGES:
                    break
                continue
            found = np.empty((size, len(bonuses)))
            for first in range(0, len(bonuses), WIDTH):
                stop_if_cancelled()
                pack = slice(first, first + WIDTH)
                stopping.continuation_values(
                    problem, self._steps, bonuses[pack], top, plan[: last + 1], *scratch
                )
                found[:, pack] = values[0, 0]
            if stopping.zero_crossings(bonuses, found, roots):
                return roots
            bonuses = _FIRST_GUESSES * 3 * top
        raise self._failure(belief)

    def _failure(self, belief: Belief) -> ConvergenceError:
        return ConvergenceError(
            f"The index of {self.family!r} did not settle to {self.tolerance:g} at the belief "
            f"({belief[0]:g}, {belief[1]:g}). Pass a larger tolerance."
        )


def _bonuses_around(roots: Array, gap: float) -> Array:
    """Whole packs of bonuses that sit on the last pass's roots, or within ``gap`` of them.

    C has a kink at a root wherever the belief can return to its start, so interpolating across
    a wide gap would not converge.
    """
    top = max(float(roots.max()), 0.01 * gap)
    gap = min(gap, top / 20)
    chosen = [0.0]
    for root in sorted(roots.tolist()):
        if root - chosen[-1] >= gap:
            chosen.append(root)
    chosen += [top + gap, 1.2 * top]
    gaps = np.diff(chosen).tolist()
    while len(chosen) % WIDTH:
        widest = gaps.index(max(gaps))
        half = gaps[widest] / 2
        chosen.insert(widest + 1, chosen[widest] + half)
        gaps[widest : widest + 1] = half, half
    return np.array(chosen)
