"""Taking the luck of the next event out of what the critic sees.

The *critic* V is the learner's estimate of a state's value. An action changes the value of the next
state s′ by far less than the step's random event does. So β (E V(s′) − V(s′)) is added to the
reward, where β is the discount factor and E averages over the events. With the right chances that
term has mean 0, and it cancels the event's noise in the critic's target, reward + β V(s′).

``successors`` says what can happen. Each event's chance is fitted to the observations, so the
learner is given no rate, except for how arrivals vary by slot. An event that moves nobody cannot be
fitted, and has the table's chance. The belief's update is averaged too where a reward is either
high or low, and where a service at an unknown rate makes an *attempt*, which succeeds or fails.

An event's chance is its *multiple*, such as the number who wait, times a constant. The fit finds
those constants by least squares, from the changes in the numbers of customers present.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from bayesqueue_gym.model.belief_steps import high_and_low
from bayesqueue_gym.model.families.high_low import HighLow
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.successors import Successors, attempt_shares, outcome_shifts
from bayesqueue_gym.support import linear_systems
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.train.watching import Estimates, Watching


class Averaging(Watching):
    """Wraps a vector environment under ``on_empty="next"``.

    Set ``critic`` before the first step, and ``discount_factor`` if the learner has its own.
    """

    critic: Any

    def __init__(self, venv: Any, scenario: Scenario, estimates: Estimates | None = None) -> None:
        super().__init__(venv, scenario, estimates)
        self.discount_factor = scenario.discount_factor
        self._layout = scenario.layout
        unknowns = scenario.network.unknowns
        table = scenario.events
        self._families: dict[int, HighLow] = {
            u: unknown.family
            for u, unknown in enumerate(unknowns)
            if isinstance(unknown.family, HighLow)
            and estimates is None
            and unknown.truth is None
            and unknown.family.low < unknown.family.high
        }
        # A belief whose update is not averaged is held at its old value on both sides of
        # E V(s′) − V(s′). Unknowns that share a hidden truth have one *leader*, and learn together.
        averaged = {unknowns[u].leader for u in self._families}
        (width,) = venv.observation_space.shape
        self._held = np.zeros(width, np.bool_)
        self._held[self._layout.between(width)] = True
        for columns, leader in zip(self._layout.beliefs, scenario.leaders, strict=True):
            if leader in averaged:
                self._held[columns] = False
        # ``counters @ _to_columns`` is an observation with only its customers filled in, and
        # ``counters @ to_present`` has the numbers present.
        identity = np.eye(len(table.counters), dtype=np.float32)
        zeros = np.zeros((len(identity), width), np.float32)
        self._to_columns = self._layout.with_counts(zeros, *table.counters.customers(identity))
        to_present = identity[:, table.counters.present]
        moves, moves_when_full = (shifts[:-1] for shifts in outcome_shifts(table, to_present))
        self._moves = moves
        self._moves_someone = moves.any(axis=1)
        # Events that move customers alike cannot be told apart, so they are fitted jointly.
        self._alike = _equal_rows(moves, moves)
        self._alike_when_full = _equal_rows(moves_when_full, moves)
        # The fit cannot see an event that moves nobody, so its constant comes from the table.
        # An attempt gets its share here too, unless that is read from the belief in each step.
        is_learned = [bool(estimates) or event.tries in self._families for event in table]
        shares = np.where(is_learned, 1, attempt_shares(table, scenario.network.prior_means))
        self._unseen = ~self._moves_someone * table.rates * shares / scenario.step_rate
        # These are the two sides of the fit's normal equations.
        self._exposure = np.eye(len(table))
        self._seen_moves = np.zeros(len(table))

    def step_wait(self) -> VecEnvStepReturn:
        layout = self._layout
        step = self._successors()
        present = layout.present(self._seen)
        multiples = step.multiples.astype(np.float64)
        for e, event in enumerate(step.table):
            if event.tries in self._families:
                chance_of_result, _ = high_and_low(self._scenario, self._seen, event.tries)[
                    event.fails
                ]
                multiples[:, e] *= chance_of_result
        if self._estimates:
            multiples *= attempt_shares(step.table, self._estimates(self._seen)).clip(0, 1)
        # This is the observation without its customers. Each outcome adds its own.
        rest = layout.with_counts(self._seen, 0, 0 * layout.in_service(self._seen))

        self._seen, rewards, dones, infos = self.venv.step_wait()
        reached = self._seen.copy()
        for i in np.flatnonzero(dones):
            reached[i] = infos[i]["terminal_observation"]
        reached[:, self._held] = rest[:, self._held]
        # The place in the cycle of slots moves on alike under every event.
        if self._scenario.slot_length:
            rest[:, -1] = reached[:, -1]

        fitted = linear_systems.solve(self._exposure * self._alike, self._seen_moves)
        chance_per_multiple = fitted + self._unseen
        moved = rest + step.after(self._to_columns).swapaxes(0, 1).astype(np.float32)
        chances, states = self._outcomes(moved, multiples * chance_per_multiple)
        possible = chances != 0
        with torch.no_grad():
            rows = torch.from_numpy(np.vstack([reached, states[possible]]))
            values = self.critic(rows).numpy()[:, 0]
        chances[possible] *= values[len(reached) :]
        noise = values[: len(reached)] - chances.sum(axis=0)
        self._count(layout.present(reached) - present, multiples, step)
        return self._seen, rewards - self.discount_factor * noise, dones, infos

    def _count(self, change: Array, multiples: Array, step: Successors) -> None:
        """Add to the least-squares fit, from the steps in which an event's effect could show."""
        happened = _equal_rows(change, self._moves)
        overflows = step.overflows[:, :-1]
        # An event whose customer finds the next class full may look like another.
        mimicked = ((multiples > 0) & overflows) @ self._alike_when_full
        causes = multiples * (self._moves_someone & ~overflows & ~mimicked)
        self._exposure += causes.T @ causes
        self._seen_moves += (causes * happened).sum(axis=0)

    def _outcomes(self, moved: Array, chances: Array) -> tuple[Array, Array]:
        """The chance of each outcome in each environment, and the observation that it leads to.

        ``moved`` has the observations after each event, and last after none, before any learning.
        """
        outcomes = []
        for event, chance, after in zip(self._scenario.events, chances.T, moved, strict=False):
            if event.tries in self._families:
                _, after = high_and_low(self._scenario, after, event.tries)[event.fails]
            if event.pays in self._families:
                for share, learned in high_and_low(self._scenario, after, event.pays):
                    outcomes.append((chance * share, learned))
            else:
                outcomes.append((chance, after))
        outcomes.append((1 - chances.sum(axis=1), moved[-1]))
        weights, states = map(np.stack, zip(*outcomes, strict=True))
        return weights.astype(np.float32), states


def _equal_rows(some: Array, others: Array) -> Array:
    """(len(some), len(others)): which rows of whole numbers are equal, as their distance is 0."""
    squares = (some**2).sum(axis=1)[:, None] + (others**2).sum(axis=1)
    return np.asarray(squares == 2 * some @ others.T)
