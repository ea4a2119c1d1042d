"""What a user may pass to ``benchmark`` as the agent, and the cell of a sweep that runs it.

A *cell* is one job: a policy made and scored on one task with one seed. A *baseline* is a built-in
policy, a *learner* is one of ``ALGORITHMS``, and a *track* limits what an agent is shown.
"""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bayesqueue_gym.errors import InputError, accepted, shorten
from bayesqueue_gym.experiments.catalogue import names as catalogue
from bayesqueue_gym.experiments.sweeps.cell import Cell, label_with, portable
from bayesqueue_gym.experiments.sweeps.fingerprints import fingerprint_of
from bayesqueue_gym.experiments.sweeps.functions import name_of
from bayesqueue_gym.experiments.sweeps.tracks import Track
from bayesqueue_gym.model.fields import hyphenated
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.rules.policy import BuiltInPolicy
from bayesqueue_gym.support import storage
from bayesqueue_gym.train import require_extra
from bayesqueue_gym.train.settings import ALGORITHMS, choose_settings

WHOLE_MODEL = "the whole model"
_FEATURES = "the rates and the priors, as scales for its features"
_LEARNERS_USE = {
    "ppo": f"{_FEATURES}; the possible events and the likelihoods, to average and shape rewards",
    "maskable-ppo": _FEATURES,
    "dqn": _FEATURES,
    "recurrent-ppo": (
        "each reward's mean under the prior, as a scale for its input; the possible events, to "
        "average and shape rewards"
    ),
    "es": f"{_FEATURES}; the simulator's own sums over episodes",
}
"""What each of this package's learners takes from the scenario."""
_SET_BY_THE_PROTOCOL = ("algo", "seed", "steps", "make_env", "curve_episodes")
_CHECKPOINTS = 5
"""Each point of a learner's curve costs a full evaluation, so by default there are few."""


@dataclass(frozen=True)
class Agent:
    """A checked agent. It has a ``function`` only if a callable was passed, and not a name."""

    name: str
    spec: str
    """The name of a baseline or a learner, ``FILE.py:FUNCTION``, or the name of ``function``."""
    track: Track
    settings: dict[str, Any]
    uses: str | None = None
    """What it takes from the scenario, if that is known without reading its source."""
    function: Any = None
    fingerprint: str = ""
    """A hash of a user's code. Finished runs are reused only while it stays the same."""

    @contextlib.contextmanager
    def identified_in(self, folder: Path) -> Iterator["Agent"]:
        """Yield the agent with the fingerprint under which this folder keeps its runs.

        A fingerprint covers the values that a function names, and running may change those, as
        when it appends to a global list. That is no edit, so the folder notes that the fingerprint
        afterwards stands for the one before.
        """
        if self.function is None:
            yield self
            return
        path = folder / "fingerprints.json"
        earlier = storage.read_json(path)["earlier"] if path.exists() else {}
        now = fingerprint_of(self.function)
        first = earlier.get(now, now)
        try:
            yield replace(self, fingerprint=first)
        finally:
            if (afterwards := fingerprint_of(self.function)) != first:
                storage.write_json(path, {"earlier": earlier | {afterwards: first}})

    def cell_beside(self, optimum: Cell, task: Scenario, budget: int) -> Cell:
        """Return the agent's cell, with the same task, seed and episodes as the optimum's cell."""
        learns = self.function is None and self.spec in ALGORITHMS
        return replace(
            optimum,
            label=self.name,
            policy=self.spec,
            settings=self._training(task, optimum.seed, budget) if learns else self.settings,
            learned=learns,
            fingerprint=self.fingerprint,
            track=self.track.name,
            budget=budget,
            function=self.function and portable(self.function),
        )

    def _training(self, task: Scenario, seed: int, budget: int) -> dict[str, Any]:
        """Return a learner's settings, and refuse any that show more than the track does."""
        usual = {"reward": self.track.rewards[0], "checkpoints": _CHECKPOINTS}
        protocol = {"algo": self.spec, "seed": seed, "steps": budget}
        settings = choose_settings(task, usual | self.settings | protocol)
        self.track.check("reward", settings.reward)
        self.track.check("observation", "events" if self.spec == "recurrent-ppo" else "features")
        return settings.model_dump()


def read_agent(agent: Any, track: Track, settings: Mapping[str, Any]) -> Agent:
    """Check the arguments ``agent`` and ``settings`` of ``benchmark``."""
    try:
        storage.json_text(dict(settings))
    except (TypeError, ValueError):
        raise InputError(
            f"settings: got {shorten(settings)}. Accepted: a dict of plain data."
        ) from None
    if fixed := [key for key in settings if key in _SET_BY_THE_PROTOCOL]:
        raise InputError(f"settings: {fixed[0]} is set by the benchmark itself.")
    given = dict(settings)
    if isinstance(agent, str):
        return _named_agent(agent, track, given)
    is_class = isinstance(agent, type)
    if not callable(agent) or (hasattr(agent, "predict") and not is_class):
        raise InputError(
            f"agent: got {shorten(agent)}. Accepted: a function or a class that makes a policy "
            "for a scenario, since each task needs its own."
        )
    uses = WHOLE_MODEL if is_class and issubclass(agent, BuiltInPolicy) else None
    return Agent(label_with(name_of(agent), given), name_of(agent), track, given, uses, agent)


def _named_agent(spec: str, track: Track, settings: dict[str, Any]) -> Agent:
    if (algo := hyphenated(spec)) in ALGORITHMS:
        require_extra(algo)
        return Agent(label_with(algo, settings), algo, track, settings, _LEARNERS_USE[algo])
    baseline = catalogue.baseline_name(spec)
    if baseline and baseline != "pretrained":
        _, keys = catalogue.BASELINES[baseline]
        for key in settings:
            if key not in keys:
                raise InputError(f"settings: {baseline} takes no {key}. {accepted(key, keys)}")
        return Agent(label_with(spec, settings), spec, track, settings, WHOLE_MODEL)
    if ".py:" not in spec:
        rules = catalogue.BASELINES.keys() - {"pretrained", "clairvoyant"}
        choices = [*ALGORITHMS, *rules, "FILE.py:FUNCTION"]
        raise InputError(f"agent: got {shorten(spec)}. {accepted(spec, sorted(choices))}")
    path = catalogue.named_path(spec)
    if not path.is_file():
        raise InputError(f"agent: there is no file {path}.")
    # A worker may have another working folder.
    whole = f"{path.resolve()}:{spec.rpartition(':')[2]}"
    name = label_with(path.stem, settings)
    return Agent(name, whole, track, settings, fingerprint=catalogue.fingerprint(spec))
