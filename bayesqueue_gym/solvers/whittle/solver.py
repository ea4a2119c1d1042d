"""An arm's bonuses at given beliefs, to its tolerance.

Each solve covers one *tier* of queues: 1 to 8, 8 to 64, and so on. A short queue soon empties, so
the lower tiers need only a short horizon.
"""

import functools
import math
import threading

import numpy as np

from bayesqueue_gym.compiling.jit import Pinned
from bayesqueue_gym.compiling.records import allocate, record_type
from bayesqueue_gym.model.families.family import Belief
from bayesqueue_gym.solvers.whittle import optimal_stopping, queue_grid, root_finding
from bayesqueue_gym.solvers.whittle.arm import LOOSE_TOLERANCE, Arm
from bayesqueue_gym.solvers.whittle.belief_transitions import OUTCOMES, Origin
from bayesqueue_gym.solvers.whittle.bounded_queue import PLANES, BoundedSteps
from bayesqueue_gym.solvers.whittle.stages import Discretization, Row, Stage
from bayesqueue_gym.support import limits
from bayesqueue_gym.support.arrays import Array, aligned_zeros
from bayesqueue_gym.support.threads import stop_if_cancelled

RESOLUTIONS = tuple(2.0 * 2**j for j in range(12))
_MOST_CALLS = 20
_MOST_STAGES = 2**18
_SMALL = 2**13
"""A workspace with at most this many points times queues is kept for the next solve."""
_BRACKET = record_type(root_finding.Bracket)
_QUEUE_RISK = 3e-3
"""The largest share of a bonus that the coarsest grid of queues has been seen to miss."""
_ERROR_LEFT = 0.4
"""About this share of the error is left when the gaps between queues are halved."""
_PROBE_SHARE, _BELIEF_SHARE, _LATTICE_SHARE = 0.1, 0.25, 0.5
"""Roots are narrowed to these shares of the tolerance: in a probe of the grid of queues, at one
belief, and on the lattice."""
_LATTICE_POINTS = 1024
"""The most totals that a stage holds in a pass over the lattice."""
_TAIL_SHARE = 0.2
"""A pass stops learning once the discounted completions left are this share over its resolution."""
_FIRST_TIER_RISK = 0.1
"""In the first tier, ``_QUEUE_RISK`` is multiplied by this and by the load, up to a load of 1."""
_TIGHT_SHARE = 0.01
"""A tight tolerance skips the lowest resolution, unless a bonus may be off by this share."""
_FIRST_RESULT_SHARE = 0.985
"""The first result has none before it, so its change is taken from this share of itself."""
_FIRST_SPREADS = 1.5
"""The first charges reach above the mean by this many deviations of what can be learned."""
_FIRST_HEADROOM = 0.9
"""The first charges go at most this share of the way to the greatest possible mean."""
_BASE_POINTS, _POINTS_PER_ROOT = 64, 48
"""A stage holds up to the first number of totals, plus the second times √resolution."""
_STAGES_PER_RESOLUTION = 24
"""A workspace starts with room for this many later stages for each unit of resolution."""
_BYTES_PER_STATE = 128
"""A workspace is taken to need this much memory for each total at each queue."""
_CACHE_LINE_BYTES = 64
_FLOAT32_BYTES = 4


class Solver:
    """The bonuses of one arm at the queues of one tier, on the grid of ``bits``.

    The passes run on a grid of queues that is ``finer`` by so many more bits.
    """

    def __init__(self, arm: Arm, tier: int, bits: int, finer: int) -> None:
        self.arm = arm
        self.tolerance = arm.bonus_tolerance
        self._formulas = arm.family.formulas
        self.tier, self.bits, self.finer = tier, bits, finer
        self._steps: queue_grid.QueueSteps | BoundedSteps
        shares = _TAIL_SHARE / np.array(RESOLUTIONS)
        if arm.losses:
            self._steps = arm.losses.steps()
            depths = arm.losses.depths(shares)
        else:
            self._steps = queue_grid.queue_steps(tier, bits, finer, arm.longest_queue, *arm.rates)
            depths = queue_grid.depths(self._steps, shares)
        self._discretizations = list(map(self._discretization, RESOLUTIONS, depths))
        self._narrow = _pinned(arm.family.family, arm.losses is None)

    def _allowed(self, bonuses: Array) -> Array:
        return np.maximum(self.arm.share * bonuses, self.tolerance)

    def fine_enough(self, belief: Belief) -> "Solver":
        """This solver, or one on a finer grid of queues that meets the tolerance at a belief.

        Passes of low resolution compare each grid with the next two, as one can agree by chance. A
        halving of the gaps leaves about 0.4 of the error, which says what grid is surely enough.
        """
        if self.arm.losses or self.arm.share >= 2 * _QUEUE_RISK:
            return self
        levels = self._first_levels(belief)
        arrival_rate, service_rate, _ = self.arm.rates
        if self.tier:
            risk = _QUEUE_RISK
        else:
            risk = _FIRST_TIER_RISK * _QUEUE_RISK * min(arrival_rate / service_rate, 1)
        refinements = self.bits - queue_grid.QUEUE_BITS
        risk *= levels[-1] / self._allowed(levels[-1]) * _ERROR_LEFT**refinements
        enough = math.ceil(math.log(max(risk, 0.5) / 0.5) / math.log(1 / _ERROR_LEFT))
        probes: list[Array] = []
        for finer in range(enough):
            for later in range(finer, min(finer + 2, enough) + 1):
                if later == len(probes):
                    probe = solver(self.arm, self.tier, self.bits, later)
                    coarse = probe._discretizations[1]
                    bonuses = probe._solve(belief, _ONE_BELIEF, levels, coarse, _PROBE_SHARE)[0]
                    probes.append(bonuses)
                    levels = np.sort(bonuses)
                difference = np.abs(probes[later] - probes[finer])
                if (difference > 0.5 * self._allowed(probes[later])).any():
                    break
            else:
                return solver(self.arm, self.tier, self.bits, finer)
        return solver(self.arm, self.tier, self.bits, enough)

    def at_belief(self, belief: Belief) -> tuple[Array, Discretization]:
        """The bonuses at one belief, and the discretization that they took.

        The resolution doubles until two results agree. The error falls by a factor of 2 to 4 each
        time, so it is from a third of their difference to all of it. Half of that difference is
        added to the last result.
        """
        levels = self._first_levels(belief)
        previous = None
        is_tight = self.tolerance < LOOSE_TOLERANCE and self.arm.share < _TIGHT_SHARE
        first = 1 if is_tight else 0
        for discretization in self._discretizations[first:]:
            bonuses = self._solve(belief, _ONE_BELIEF, levels, discretization, _BELIEF_SHARE)[0]
            change = bonuses - (_FIRST_RESULT_SHARE * bonuses if previous is None else previous)
            if previous is not None and (np.abs(change) <= self._allowed(bonuses)).all():
                return np.maximum(bonuses + 0.5 * change, 0.0), discretization
            previous = bonuses
            levels = np.sort(bonuses + change / 3)
        raise self.arm.failure(belief)

    def at_lattice(self, belief: Belief, lows: Array, highs: Array) -> Array:
        """The bonuses at many beliefs, from passes that they all share.

        The beliefs are those after t more rewards, with each total from ``lows[t]`` to
        ``highs[t]``. The last have the fewest exact stages ahead of them, so they set the
        discretization.
        """
        family = self.arm.family
        formulas = self._formulas
        ends = [formulas.update(*belief, len(lows) - 1, t) for t in (lows[-1], highs[-1])]
        discretization = max(self.at_belief(end)[1] for end in dict.fromkeys(ends))
        low, high = (formulas.bonus(*belief, family.mean_at(*end)) for end in ends)
        top = max(high + self._first_levels(ends[1])[-1], self._first_levels(belief)[-1])
        levels = np.linspace(min(low, 0), top, 2 * optimal_stopping.WIDTH)
        discretization = discretization._replace(most_points=_LATTICE_POINTS)
        return self._solve(belief, _rows(lows, highs), levels, discretization, _LATTICE_SHARE)

    def _first_levels(self, belief: Belief) -> Array:
        """Bonuses that span the likely range, most densely near 0."""
        formulas = self._formulas
        steps = self._steps
        centre, variance, _ = formulas.moments(*belief)
        mean = formulas.predictive_mean(*belief)
        surprised = formulas.update(*belief, 1, centre + math.sqrt(variance))
        busy = float(steps.busy[steps.wanted[-1]])
        memory = 1 / (formulas.correlation(*belief) + 1 / busy)
        spread = (formulas.predictive_mean(*surprised) - mean) * math.sqrt(memory)
        headroom = self.arm.family.mean_range[1] - mean
        top = mean + min(_FIRST_SPREADS * spread, _FIRST_HEADROOM * headroom)
        if self.arm.losses and self.arm.floor:
            highest = (top + self.arm.losses.spread - mean) / (mean + self.arm.floor)
            return np.linspace(0, highest, optimal_stopping.WIDTH)
        return np.asarray(max(formulas.bonus(*belief, top), self.tolerance) * _FIRST_SHARES)

    def _discretization(self, resolution: float, depth: float) -> Discretization:
        arm = self.arm
        deepest, odds_step = arm.family.learning_span
        effective_horizon = 1 + arm.service_rate / arm.discount_rate
        learned = 8 + deepest * (1 + math.log(resolution * (1 + math.sqrt(effective_horizon))) / 5)
        points = _BASE_POINTS + int(_POINTS_PER_ROOT * math.sqrt(resolution))
        return Discretization(
            resolution=resolution,
            depth=float(min(depth, learned)),
            effective_horizon=effective_horizon,
            widest=odds_step * math.log(4 * resolution * effective_horizon),
            longest_stride=2 ** max(0, int(math.log2(arm.service_rate / arm.discount_rate))),
            most_points=points * (4 if arm.floor else 1),
        )

    def _solve(
        self,
        belief: Belief,
        rows: Array,
        first_levels: Array,
        discretization: Discretization,
        share: float,
    ) -> Array:
        """Narrow every root to a ``share`` of the tolerance, starting from some rising bonuses."""
        arm = self.arm
        losses = arm.losses
        origin = Origin(
            self._formulas,
            float(belief[0]),
            float(belief[1]),
            discrete=arm.family.discrete,
            convex=losses is None,
            spread=losses.spread if losses else 0.0,
            floor=arm.floor,
        )
        low, high, start = rows.item(-1)
        brackets = np.empty((start + high - low + 1, len(self._steps.wanted)), _BRACKET)
        count = len(first_levels)
        levels = np.empty(2 * brackets.size + count)
        levels[:count] = first_levels
        points = discretization.most_points
        queues = len(self._steps.busy)
        stages = len(rows) + int(_STAGES_PER_RESOLUTION * discretization.resolution)
        # With losses, policy iteration starts from the workspace's content, so that must be fresh.
        if points * queues <= _SMALL and not losses:
            work = _kept_workspace(threading.get_ident(), points, queues, stages)
        else:
            work = _workspace(points, queues, stages)
        accuracy = root_finding.Accuracy(share * self.tolerance, share * arm.share)
        for call in range(_MOST_CALLS + brackets.size):
            stop_if_cancelled()
            problem = origin, discretization, self._steps, rows, brackets, accuracy
            left = self._narrow.call(*problem, levels, count, call == 0, work)
            if left == 0:
                if losses and brackets["has_two_roots"].any():
                    arm.warn_of_two_indices()
                return np.asarray(np.maximum(brackets["level"] - brackets["floor"], 0.0))
            if left != optimal_stopping.OUT_OF_STAGES:
                count = left
            elif len(work.stages) < _MOST_STAGES:
                work = work._replace(stages=allocate(work.stages.dtype, 4 * len(work.stages)))
            else:
                break
        raise self.arm.failure(belief)


solver = functools.lru_cache(maxsize=512)(Solver)


@functools.cache
def _pinned(family: str, plain: bool) -> Pinned:
    """The kernel for solvers of one kind, which all pass it the same types."""
    return Pinned(optimal_stopping.narrow)


def _workspace(points: int, queues: int, stages: int) -> optimal_stopping.Workspace:
    limits.check_memory(
        "The index's solver", _BYTES_PER_STATE * points * queues, "Loosen the tolerance."
    )
    width = optimal_stopping.WIDTH
    room = np.empty((2 * points + 3) * queues * width, np.float32)
    # Packs are fastest when they start on a cache line.
    first = -room.ctypes.data % _CACHE_LINE_BYTES // _FLOAT32_BYTES
    packs = room[first : first - queues * width].reshape(-1, queues, width)
    return optimal_stopping.Workspace(
        values=packs[2:].reshape(2, points, queues, width),
        expected=packs[:1],
        continuation=packs[1:2],
        weights=np.zeros(points, np.float32),
        jumps=np.empty((2, OUTCOMES)),
        stages=np.empty(stages, record_type(Stage)),
        charges=np.empty(width),
        room=aligned_zeros(PLANES, queues, width),
    )


@functools.lru_cache(maxsize=32)
def _kept_workspace(
    thread: int, points: int, queues: int, stages: int
) -> optimal_stopping.Workspace:
    """Each thread keeps its small workspaces, since one takes as long to allocate as to use."""
    return _workspace(points, queues, stages)


def _rows(lows: Array | list[int], highs: Array | list[int]) -> Array:
    rows = allocate(record_type(Row), len(lows))
    rows["low"], rows["high"] = lows, highs
    sizes = np.maximum(rows["high"] - rows["low"] + 1, 0)
    rows["start"] = np.cumsum(sizes) - sizes
    return rows


_ONE_BELIEF = _rows([0], [0])
_FIRST_SHARES = np.linspace(0, 1, optimal_stopping.WIDTH) ** 2
