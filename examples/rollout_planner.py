"""Rollout over Whittle's policy: take the action that is best if Whittle plays on after it.

python examples/rollout_planner.py
"""

import time

import numpy as np
from scipy import sparse

from bayesqueue_gym import BeliefModel, compare
from bayesqueue_gym.agents import WhittlePolicy


class RolloutPlanner:
    """It sums over every path at once, with rounded beliefs. Sampled paths would be too noisy.

    It lists every state that can be reached, so each class needs a capacity. At a state that is not
    listed, it plays as the base policy does.
    """

    def __init__(self, scenario):
        self.model = BeliefModel(scenario)
        if any(each.capacity is None for each in self.model.scenario.classes):
            raise ValueError("Each class needs a capacity, or there is no end to the states.")
        self.base = WhittlePolicy(scenario, seed=0)
        self.states = [key(self.model.scenario.first_observation)]
        self.numbers = {self.states[0]: 0}
        # The list of states grows while this loop runs, until it has all that can be reached.
        self.outcomes = [self.expand(state) for state in self.states]
        values = self.roll_out()
        self.choices = [max(each, key=lambda a: worth(each[a], values)) for each in self.outcomes]

    def expand(self, state):
        """For each allowed action, list each outcome's chance, next state's number and reward."""
        outcomes = {action: [] for action in np.flatnonzero(self.model.action_masks(state))}
        for action, found in outcomes.items():
            for chance, after, reward in self.model.successors(state, action):
                if self.numbers.setdefault(key(after), len(self.states)) == len(self.states):
                    self.states.append(key(after))
                found.append((chance, self.numbers[key(after)], reward))
        return outcomes

    def roll_out(self):
        """Return what the base policy earns from each state, over an episode's horizon."""
        moves = sparse.lil_array((len(self.states),) * 2)
        rewards = np.zeros(len(self.states))
        for number, action in enumerate(self.base.predict(self.states)[0]):
            for chance, after, reward in self.outcomes[number][action]:
                moves[number, after] += chance
                rewards[number] += chance * reward
        moves = moves.tocsr()
        values = np.zeros(len(self.states))
        for _ in range(self.model.scenario.horizon):
            values = self.model.discount_factor * (rewards + moves @ values)
        return values

    def predict(self, observations):
        return np.array([self.choice_at(key(observation)) for observation in observations])

    def choice_at(self, state):
        is_known = state in self.numbers
        return self.choices[self.numbers[state]] if is_known else self.base.predict(state)[0]


def key(observation):
    """Beliefs that agree to two decimals count as one state."""
    return tuple(round(float(entry), 2) for entry in observation)


def worth(outcomes, values):
    return sum(chance * (reward + values[after]) for chance, after, reward in outcomes)


if __name__ == "__main__":
    start = time.perf_counter()
    planner = RolloutPlanner("impatient")
    print(f"Planning took {time.perf_counter() - start:.1f} s, for {len(planner.states):,} states.")
    print(compare({"rollout": planner, "whittle": planner.base}, "impatient", episodes=2_000))
