"""A planner that looks one step ahead, and then plays Whittle's policy out in ``BeliefModel``.

python examples/rollout_planner.py
"""

import functools
import time

import numpy as np

from bayesqueue_gym import BeliefModel, compare
from bayesqueue_gym.agents import WhittlePolicy


class RolloutPlanner:
    def __init__(self, scenario, rollouts=512, last_weight=0.05):
        self.model = BeliefModel(scenario)
        self.base = WhittlePolicy(scenario, seed=0)
        self.rollouts = rollouts
        self.depth = self.model.scenario.steps_until(last_weight)
        self.steps = 0
        # The same states come up again and again, so each is worked out once.
        self.value = functools.cache(self.value)
        self.choose = functools.cache(self.choose)

    def value(self, state):
        """What the base policy earns from a state. Every state's rollouts meet the same luck."""
        observations = np.tile(state, (self.rollouts, 1))
        total = 0.0
        for step in range(self.depth):
            actions, _ = self.base.predict(observations)
            observations, rewards = self.model.sample(observations, actions, seed=step)
            total += self.model.discount_factor ** (step + 1) * rewards.mean()
        self.steps += self.rollouts * self.depth
        return total

    def action_value(self, state, action):
        outcomes = self.model.successors(state, action)
        return sum(chance * (paid + self.value(key(after))) for chance, after, paid in outcomes)

    def choose(self, state):
        allowed = np.flatnonzero(self.model.action_masks(state))
        if len(allowed) == 1:
            return allowed[0]
        return max(allowed, key=lambda action: self.action_value(state, action))

    def predict(self, observations):
        return np.array([self.choose(key(observation)) for observation in observations])


def key(observation):
    """Beliefs that agree to two decimals count as one state."""
    return tuple(np.round(observation.tolist(), 2))


if __name__ == "__main__":
    planner = RolloutPlanner("impatient")
    start = time.perf_counter()
    print(compare({"rollout": planner, "whittle": planner.base}, "impatient", episodes=500))
    print(f"It took {planner.steps:,} steps of the model, and {time.perf_counter() - start:.0f} s.")
