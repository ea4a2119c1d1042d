"""Calling a policy that runs in Python, whatever its signature.

A policy is a function, or an object with ``predict``. It takes a *batch* of observations, with a
row for each running episode. It is also *offered* the keywords of Stable-Baselines3's ``predict``,
and gets those that its signature asks for.

It returns its actions, or a pair of its actions and its *state*, as a recurrent network does. That
state is the policy's memory, and is handed back to it at the next call.
"""

import contextlib
import inspect
import random
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gymnasium import Space

from bayesqueue_gym.envs.encoders import encoder
from bayesqueue_gym.errors import InputError, shorten
from bayesqueue_gym.evaluation import batches
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.policy import BuiltInPolicy
from bayesqueue_gym.support.arrays import Array

_SPELLINGS = {
    "action_masks": ("action_mask", "masks", "mask"),
    "state": ("states", "hidden", "hidden_state", "lstm_states"),
    "episode_start": ("episode_starts",),
    "deterministic": (),
}
"""What a policy is offered, under Stable-Baselines3's name and under others."""


def owner_of(policy: Any) -> Any:
    """The model behind ``model.predict``, or else the policy itself."""
    return policy.__self__ if inspect.ismethod(policy) and policy.__name__ == "predict" else policy


def is_sb3_model(policy: Any) -> bool:
    return hasattr(policy, "get_env") and hasattr(policy, "learn")


def check_policy(policy: Any) -> None:
    if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
        raise InputError(
            f"policy: got {shorten(policy)}. Accepted: an object with predict, or a function "
            "from a batch of observations to actions."
        )


class Caller:
    """One policy, with the keywords that it takes and the state that it last returned.

    Episodes are played in blocks. Call ``begin`` at the start of a block, and then the caller
    itself at each step.
    """

    _action_space: Space[Any] = Space(shape=())
    """A scheduler that version 0.3 pickled has a caller without one, and gets this."""

    def __init__(self, policy: Any, deterministic: bool, action_space: Space[Any]) -> None:
        check_policy(policy)
        self._action_space = action_space
        self._function = getattr(policy, "predict", policy)
        self._deterministic = deterministic
        self._keywords = _keywords(self._function, hasattr(policy, "predict"))
        # A policy that is told where episodes start may remember each row in its own way.
        stateless = is_sb3_model(policy) or isinstance(policy, BuiltInPolicy)
        self._remembers = "episode_start" in self._keywords and not stateless
        self.begin()

    @property
    def takes_masks(self) -> bool:
        return "action_masks" in self._keywords

    @property
    def takes_deterministic(self) -> bool:
        return "deterministic" in self._keywords

    def begin(self) -> None:
        """Forget the policy's state and the first batch, since new episodes start."""
        self.memory: Any = None
        self._first: tuple[Any, Array | None] | None = None

    def __call__(self, observations: Any, masks: Array | None) -> Any:
        """Ask the policy for its actions. It gets copies of its arguments, which it may edit.

        A batch shrinks as episodes end, but a policy's state may have any form and cannot be cut to
        match. So for a policy with memory the batch is padded to its first size, with the last rows
        of the first batch. The actions for the padding are dropped.
        """
        running = batches.length(observations)
        rows = running
        starting = self._first is None and self.memory is None
        if self._first is None:
            self._first = observations, masks
        elif self._remembers or self.memory is not None:
            first_observations, first_masks = self._first
            rows = batches.length(first_observations)
            if rows > running:
                padding = batches.take(first_observations, slice(running, None))
                observations = batches.concatenate([observations, padding])
                if masks is not None and first_masks is not None:
                    masks = np.concatenate([masks, first_masks[running:]])
        offer = {
            "action_masks": batches.copy(masks) if self.takes_masks else None,
            "state": self.memory,
            "episode_start": np.full(rows, starting),
            "deterministic": self._deterministic,
        }
        actions = self._call(batches.copy(observations), offer)
        if self._has_state(actions, rows):
            actions, self.memory = actions
        return batches.take(actions, slice(running)) if rows > running else actions

    def _has_state(self, returned: Any, rows: int) -> bool:
        """Whether the policy returned its actions and its state, and not the actions alone."""
        if not (isinstance(returned, tuple) and len(returned) == 2) or np.isscalar(returned[0]):
            return False
        space = self._action_space
        if space.shape is None:  # A Tuple space's own batch may be a pair too.
            return not batches.is_batch_of(space, returned, rows)
        if space.shape == (2,) and all(batches.has_shape(part, (rows,)) for part in returned):
            raise InputError(
                f"action: got two arrays of shape {(rows,)}, which stand for the actions and the "
                f"policy's state. Accepted: one array of shape {(rows, 2)}, with a column for "
                "each station, as numpy.column_stack makes it."
            )
        return True

    def _call(self, observations: Any, offer: dict[str, Any]) -> Any:
        """Call the policy. If its ``**options`` refuse a keyword, drop that one and try again."""
        while True:
            given = {keyword: offer[name] for name, keyword in self._keywords.items()}
            try:
                return self._function(observations, **given)
            except TypeError as error:
                # A predict with **options may pass them to something that takes only some.
                refused = re.search(r"(?:keyword|values for) argument '(\w+)'", str(error))
                if not (refused and self._keywords.get(refused[1]) == refused[1]):
                    raise
                # The policy names this keyword itself, so the error comes from its own code.
                if refused[1] in inspect.signature(self._function).parameters:
                    raise
                del self._keywords[refused[1]]


def _keywords(function: Callable[..., Any], is_predict: bool) -> dict[str, str]:
    """Map each name in ``_SPELLINGS`` that the function takes to its own spelling of that name."""
    try:
        rest = list(inspect.signature(function).parameters.values())[1:]
    except ValueError:  # Compiled code may have no signature.
        return {}
    named = {p.name: p for p in rest if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    takes_any = is_predict and any(p.kind is p.VAR_KEYWORD for p in rest)
    # In `lambda o, mask=mask: ...` the default is a captured value, and not a request.
    asked = [
        name
        for name, p in named.items()
        if is_predict or p.default is p.empty or p.default is None or name == "deterministic"
    ]
    keywords = {}
    for name, others in _SPELLINGS.items():
        spelling = next((word for word in (name, *others) if word in asked), None)
        if spelling or takes_any:
            keywords[name] = spelling or name
    for name, p in named.items():
        if p.default is p.empty and name not in keywords.values():
            raise InputError(
                f"policy: it needs the argument {name!r}. Accepted after the observations: "
                f"{', '.join(_SPELLINGS)}."
            )
    return keywords


class DirectPlayer:
    """A ``rollout.group.Player`` that shows a policy the evaluator's episodes, with no wrappers."""

    most_lanes = 4096
    """At most this many episodes, or lanes, are played in one batch."""
    lacks_masks = False

    def __init__(self, caller: Caller, scenario: Scenario, observation: str = "belief") -> None:
        self._caller = caller
        self._encoder = encoder(scenario, observation)

    def start(self, keys: Array, lengths: Array) -> Callable[..., Any]:
        self._caller.begin()
        return self._act

    def _act(self, states: Array, observations: Array, masks: Array) -> Any:
        if self._encoder is not None:
            observations = self._encoder(observations, states)
        return batches.untensored(self._caller(observations, masks.astype(bool)))


@contextlib.contextmanager
def seeded_draws(policy: Any, seeds: np.random.SeedSequence, everywhere: bool) -> Iterator[None]:
    """Seed a policy's own draws, and leave its generators as they were.

    ``everywhere`` covers the global generators too, from which other libraries sample actions.
    """
    with contextlib.ExitStack() as stack:
        if isinstance(policy, BuiltInPolicy):
            stack.enter_context(policy.drawing_from(seeds))
        if everywhere:
            seed = int(seeds.generate_state(1)[0])
            stack.callback(random.setstate, random.getstate())
            stack.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
            random.seed(seed)
            np.random.seed(seed)  # noqa: NPY002
            if torch := sys.modules.get("torch"):
                generators = [torch.default_generator]
                if torch.cuda.is_initialized():
                    generators.extend(torch.cuda.default_generators)
                for generator in generators:
                    stack.callback(generator.set_state, generator.get_state())
                    generator.manual_seed(seed)
        yield
