"""Trained schedulers as policies. Loading and running one needs no torch."""

import functools
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from bayesqueue_gym.envs.features import ClassFeatures
from bayesqueue_gym.envs.spaces import check_observations
from bayesqueue_gym.errors import InputError, SetupWarning
from bayesqueue_gym.evaluation.setup import choose_setup
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.model.tasks import Tasks, check_same_shape, shape_of
from bayesqueue_gym.rules.neural import Activations, NetworkRule
from bayesqueue_gym.rules.policy import ANY_SCENARIO, CompiledPolicy
from bayesqueue_gym.support.arrays import Array
from bayesqueue_gym.train import require_extra
from bayesqueue_gym.train.evolved import EvolvedPolicy
from bayesqueue_gym.train.remembering import RecurrentPolicy, TallyPolicy
from bayesqueue_gym.train.runs import Run
from bayesqueue_gym.train.settings import ON_EMPTY, TrainSettings
from bayesqueue_gym.train.weights import is_detailed, read_network


class LearnedPolicy(CompiledPolicy):
    """A trained network's most likely action, or under ``deterministic=False`` a sampled one.

    It returns the action as it took effect in training, where a masked action moves on to the
    next non-empty class. So it behaves alike under either ``on_empty``.

    Args:
        network: A run's weights by name, which run compiled; or any SB3 policy, which torch runs.
        exploration: DQN's chance of a random action when it samples, as at the end of training.
        masks: Whether it was trained to pick among the allowed actions, as MaskablePPO always is.
        seed: Seeds the sampling.
    """

    coverage = ANY_SCENARIO
    on_empty = ON_EMPTY
    memory_kind = Activations
    needs_reachable_beliefs = False
    routes_streams = True

    def __init__(
        self,
        network: Any,
        scenario: Scenario,
        algo: str,
        *,
        exploration: float = TrainSettings.model_fields["exploration"].default,
        masks: bool = False,
        seed: int | None = None,
    ) -> None:
        super().__init__(scenario, seed=seed)
        self.algo = algo
        self.exploration = exploration
        self.masks = masks or algo == "maskable-ppo"
        self._weights = network if isinstance(network, Mapping) else None
        self._network = None if isinstance(network, Mapping) else network
        if self._weights is not None:
            size = self.rule().scales["rows"].size
            scores = self.scenario.actions.width
            features = self.rule().scales["lowest"].size
            units = scores + size * features + self.rule().network.room(size)
            self.memory_sizes = {"unit": units, "action": scores, "feature": features}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The rule is made again, since another release may have laid out its records."""
        super().__setstate__({name: value for name, value in state.items() if name != "_rule"})

    @property
    def network(self) -> Any:
        """The SB3 policy. Once it has been asked for, it is what acts, so changes to it count."""
        if self._network is None and self._weights is not None:
            require_extra()
            from bayesqueue_gym.train.networks import rebuild

            self._network = rebuild(self.scenario, self.algo, self._weights, self.masks)
        return self._network

    @network.setter
    def network(self, network: Any) -> None:
        self._network = network

    @functools.cached_property
    def _rule(self) -> NetworkRule:
        network = read_network(self._weights or {}, self.scenario)
        features = ClassFeatures(self.scenario, is_detailed(network, self.scenario))
        return NetworkRule(network, features.scales, self.masks)

    def _remade_for(self, scenario: Scenario) -> Self:
        check_same_shape(self.scenario, scenario)
        weights = self._weights
        if self._network is not None:
            weights = {name: w.cpu().numpy() for name, w in self._network.state_dict().items()}
        options: dict[str, Any] = {"exploration": self.exploration, "masks": self.masks}
        policy = type(self)(weights, scenario, self.algo, seed=self.seed, **options)
        policy.caveat = self.caveat
        return policy

    def rule(self) -> NetworkRule:
        return self._rule

    def acts_by_its_rule(self, deterministic: bool) -> bool:
        not_overridden = getattr(self.predict, "__func__", None) is LearnedPolicy.predict
        return not_overridden and deterministic and self._network is None

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Array, None]:
        if deterministic and self._network is None:
            return super().predict(observation, action_masks=action_masks)
        array = check_observations(observation, self.scenario)
        rows = array.reshape(-1, array.shape[-1])
        space = self.scenario.actions
        masks = space.masks(rows)
        # The network runs only on the rows that offer a choice. Elsewhere the mask decides.
        scores = masks.astype(float)
        choice = np.flatnonzero(space.has_choice(masks))
        if len(choice):
            scores[choice] = self._scores(rows, choice)
        if self.masks:
            scores = np.where(masks, scores, -np.inf)
        picked = space.best(scores)
        if len(choice) and not deterministic:
            picked[choice] = self._sampled(scores[choice])
        actions = space.applied(picked, rows, True)
        if action_masks is not None:
            space.warn_if_masked(actions, action_masks)
        return actions.reshape(array.shape[:-1] + space.shape), None

    def _sampled(self, scores: Array) -> Array:
        space = self.scenario.actions
        if self.algo != "dqn":  # The best of the logits plus Gumbel noise follows their softmax.
            return space.best(scores + self._random.gumbel(size=scores.shape))
        best = space.by_decision(space.best(scores))
        explores = self._random.random((len(best), 1)) < self.exploration
        drawn = self._random.integers(space.sizes, size=best.shape)
        return np.where(explores, drawn, best).reshape(len(best), *space.shape)

    def _scores(self, rows: Array, choice: Array) -> Array:
        if self._network is not None:
            from bayesqueue_gym.train.networks import action_scores

            return action_scores(self._network, self.algo, rows[choice])
        with self._turn:
            lanes = self._decide(rows, self.rule)[1]
            return np.asarray(lanes.blocks.read(lanes.memories, "logits")[choice])


def policy_of(
    weights: Mapping[str, Array], scenario: Scenario, settings: TrainSettings, tasks: Tasks = ()
) -> Any:
    policy: Any
    if settings.algo == "es":
        policy = EvolvedPolicy(weights, scenario)
    elif settings.algo == "recurrent-ppo":
        kind = TallyPolicy if settings.memory == "tallies" else RecurrentPolicy
        policy = kind(weights, scenario)
    else:
        read_network(weights, scenario, settings)
        masks = settings.masks and settings.algo == "ppo"
        policy = LearnedPolicy(
            weights, scenario, settings.algo, exploration=settings.exploration, masks=masks
        )
    policy.tasks = tasks
    return policy


def load_policy(
    path: str | os.PathLike[str],
    scenario: ScenarioLike | None = None,
    *,
    allow_pickle: bool = False,
) -> Any:
    """Load a run folder as a policy. That needs no torch, and unpickles nothing.

    Args:
        path: A run folder, or a ``.zip`` saved by Stable-Baselines3.
        scenario: If given, the policy must fit its observations, and is scored there by default.
        allow_pickle: Needed for a ``.zip``: SB3 unpickles it, which can run any code in it.
    """
    path = Path(path)
    target = None if scenario is None else load_scenario(scenario)
    if path.is_file():
        require_extra()
        from bayesqueue_gym.train.archives import load_archive

        model = load_archive(path, allow_pickle)
        if target is not None:
            choose_setup(model, target, None, None, comparing=False)
            model.loaded_for = target.to_dict(implied=False)
        return model
    run = Run.open(path)
    if target is not None and target.families != run.scenario.families:
        raise InputError(
            f"{path}: this run observes classes of the families {run.scenario.families}, and "
            f"{target.label} has {target.families}. Use a scenario with the same families in the "
            "same order, or train on this one."
        )
    if target is not None and shape_of(target) != shape_of(run.scenario):
        raise InputError(
            f"{path}: this run and {target.label} differ in preemptive, slots, stations or streams."
        )
    checkpoint = run.last_checkpoint()
    settings = run.settings
    if checkpoint is None:
        raise InputError(f"{path}: this run has no checkpoint yet. Go on with --resume.")
    # A network's inputs are scaled by the numbers of the problem that it was trained on. One that
    # was trained on a set takes any task's own, unless it was never told its task.
    takes_any = bool(run.tasks) and settings.algo != "recurrent-ppo"
    is_same = target is not None and (takes_any or target.same_problem(run.scenario))
    trained_on = target if target and is_same else run.scenario
    try:
        policy = policy_of(checkpoint.weights, trained_on, settings, () if target else run.tasks)
    except InputError:
        raise InputError(f"{path}: its weights do not fit its settings and scenario.") from None
    policy.loaded_for = None if is_same else target
    if checkpoint.steps < settings.total_steps:
        policy.caveat = (
            f"{path}: this run is unfinished, at {checkpoint.steps:,} of "
            f"{settings.total_steps:,} steps. Go on with --resume."
        )
        warnings.warn(policy.caveat, SetupWarning, stacklevel=2)
    return policy
