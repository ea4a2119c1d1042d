"""A *tap*: a copy of a user's core that plays given episodes, and logs the actions that it gets."""

import functools
from collections import deque
from typing import Any, NoReturn

import numpy as np

from bayesqueue_gym.envs.single import BayesQueueEnv
from bayesqueue_gym.envs.vector import BayesQueueVectorEnv
from bayesqueue_gym.errors import InputError
from bayesqueue_gym.evaluation.wrapped.layers import copy_state, library_name


class Tap:
    """Stands just above our environment's class, so below a user's subclass of it."""

    log: deque[Any]
    seeds: int | list[int]
    original: BayesQueueEnv | BayesQueueVectorEnv
    culprits: str
    """The names of the layers above, for messages."""
    is_vector: bool
    begun = stepped = False
    over = False
    """The episode has ended, so later actions belong to none of ours."""
    may_see_truth = saw_truth = False
    lies = False
    """Give a false ``info["regret"]``, to find out whether anything depends on it."""

    def refuse(self, deed: str) -> NoReturn:
        raise InputError(
            f"scenario: {self.culprits} {deed}, so its episodes are not the scenario's, and they "
            "have no regret. Pass the environment without that."
        )

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        if options:
            self.refuse(f"resets with the option {next(iter(options))!r}")
        if self.begun and not self.stepped:
            self.refuse("resets twice in a row")
        self.over, self.begun, self.stepped = self.begun, True, False
        return super().reset(seed=self.seeds)  # type: ignore[misc]

    def step(self, action: Any) -> Any:
        result = super().step(action)  # type: ignore[misc]
        self.stepped = True
        if not self.over:
            self.log.append(np.array(action, np.int64) if self.is_vector else int(action))
        if self.lies and "regret" in result[4]:
            result[4]["regret"] = 1e3 * (result[4]["regret"] == 0)
        return result

    @property
    def truth(self) -> Any:
        if not self.may_see_truth:
            self.refuse("reads the hidden truth, but only now and then")
        self.saw_truth = True
        return super().truth  # type: ignore[misc]

    def _option_values(self, name: str) -> list[Any]:
        if name in ("horizon", "ending"):  # Only the tap's own are changed.
            return self.original._option_values(name)[:1]
        return super()._option_values(name)  # type: ignore[misc, no-any-return]

    def _change(self, name: str, value: Any) -> None:
        self.refuse(f"sets {name}")

    def _redraw(self, *_: Any) -> None:
        self.refuse("sets np_random")


class _SingleTap(Tap, BayesQueueEnv):
    is_vector = False


class _VectorTap(Tap, BayesQueueVectorEnv):
    is_vector = True


@functools.cache
def _tap_class(kind: type, ours: type) -> type:
    return type(kind.__name__, (kind, ours), {})


def make_tap(
    core: Any, simulator: Any, seeds: int | list[int], memo: dict[int, Any], culprits: str
) -> Any:
    """A tap in ``core``'s place, with its attributes, on a simulator of its own."""
    ours = _SingleTap if isinstance(core, BayesQueueEnv) else _VectorTap
    kind: Any = type(core)
    tap: Any = object.__new__(ours if library_name(core) else _tap_class(kind, ours))
    for name in ("_simulator", "_buffers", "_arguments", "_spec"):
        if name in vars(core):  # Replaced below, or only ever read.
            memo[id(vars(core)[name])] = vars(core)[name]
    key = seeds if isinstance(seeds, int) else seeds[0]
    copy_state(core, tap, memo, key)
    tap._install(simulator)
    tap._started, tap._np_random = False, np.random.default_rng(key)
    tap.log, tap.seeds, tap.original, tap.culprits = deque(), seeds, core, culprits
    return tap
