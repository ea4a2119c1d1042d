"""Under ``NUMBA_DISABLE_JIT=1``: fail if compiled code writes where its signature does not say."""

import inspect
import sys

import gymnasium as gym
import numpy as np

from bayesqueue_gym import agents, evaluate
from bayesqueue_gym.solvers.optimum import certify, state_grid
from tests.support import MIXED, known, queue, scenario, two_point


def arrays_in(value):
    if type(value).__name__ == "_View":  # A rule gets its records through one.
        return arrays_in(vars(value).get("_record"))
    if isinstance(value, tuple):
        return [array for item in value for array in arrays_in(item)]
    return [value] if isinstance(value, np.ndarray | np.void) else []


class Watcher:
    """A profiler that compares each read-only argument before and after a call."""

    def __init__(self):
        self.before, self.checked = {}, set()

    def __call__(self, frame, event, _):
        if event == "return":
            for name, array, content in self.before.pop(frame, ()):
                assert array.tobytes() == content, f"{frame.f_code.co_qualname} wrote to {name}"
                self.checked.add(frame.f_code.co_qualname)
        elif event == "call" and (hints := self.hints_of(frame)) is not None:
            self.before[frame] = [
                (name, array, array.tobytes())
                for name, value in frame.f_locals.items()
                if "mutable" not in repr(hints.get(name))
                for array in arrays_in(value)
            ]

    def hints_of(self, frame):
        """The annotations of a kernel, or of a function of ours that runs inside one."""
        module = frame.f_globals.get("__name__", "")
        if not module.startswith("bayesqueue_gym") or ".record_" in module:  # Those do the writing.
            return None
        first, *rest = frame.f_code.co_qualname.split(".")
        function = frame.f_globals.get(first)
        for name in rest:
            function = getattr(function, name, None)
        if not inspect.isfunction(function):
            return None
        is_kernel = hasattr(function, "__wrapped__")
        return function.__annotations__ if self.before or is_kernel else None


def main():
    unknown = queue(1, 3, two_point(20, 2, 0.8, 0.2), initial_queue=2)
    small = scenario(2, queue(1, 3, known(11), initial_queue=2), unknown)
    grid = state_grid.StateGrid(
        (3, 3), 4, state_grid.first_grid(small, state_grid.StateGrid, "").extents
    )
    whittle, watcher = agents.WhittlePolicy(small), Watcher()
    whittle.indices([2, 2, 0.5])
    sys.setprofile(watcher)
    for source, reward in ((MIXED, "expected"), (small, "regret")):
        env = gym.make("BayesQueue-v0", scenario=source, reward=reward, observation="features")
        env.reset(seed=0)
        for t in range(12):
            env.step(1 + t % 2)
    for kind in (agents.ThompsonPolicy, agents.EpsilonGreedyPolicy, agents.RandomPolicy):
        evaluate(kind(MIXED), episodes=2, horizon=5)
    whittle.predict([3, 2, 0.5])
    certify._simulate(certify.PlainPolicy.solve(small, grid, 0.1, 1e-9), 2, 0, attributes=True)
    sys.setprofile(None)
    print(*watcher.checked)
