"""The benchmark's *tracks*, which say what an agent is shown, and their environments."""

import os
from typing import Any, NamedTuple, NoReturn

import gymnasium

from bayesqueue_gym.envs.options import Options
from bayesqueue_gym.errors import InputError, check_flag, shorten
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.presets import LEARNER_OPTIONS


class Track(NamedTuple):
    name: str
    observations: tuple[str, ...]
    rewards: tuple[str, ...]
    """These two list the environment's options that the track allows, with the default first."""

    @property
    def shows_regret(self) -> bool:
        return "regret" in self.rewards

    def check(self, option: str, value: Any) -> None:
        """Refuse a value of an environment's option that would show more than the track does."""
        accepted: dict[str, tuple[Any, ...]] = {
            "observation": self.observations,
            "reward": self.rewards,
        }
        if not self.shows_regret:
            # A picture shows the hidden truth, and the regret is computed from it.
            accepted |= {"regret_info": (False,), "render_mode": (None,)}
        if option in accepted and value not in accepted[option]:
            raise InputError(
                f"{option}: got {shorten(value)}, which the track {self.name!r} does not allow. "
                f"Accepted: {', '.join(map(repr, accepted[option]))}."
            )


_ANY_OBSERVATION = ("features", "belief", "events")
TRACKS = {
    track.name: track
    for track in (
        Track("guided", _ANY_OBSERVATION, ("regret", "expected", "sampled")),
        Track("belief", _ANY_OBSERVATION, ("sampled",)),
        Track("memory", ("events",), ("sampled",)),
    )
}


class EnvMaker:
    """This is an agent's ``make_env``, for one scenario on one track."""

    def __init__(self, scenario: Scenario, track: Track) -> None:
        self._scenario = scenario
        self._track = track
        self._process = os.getpid()
        self.steps = 0
        """The steps that the agent has taken so far."""
        self.views: set[tuple[str, str]] = set()
        """The ``observation`` and ``on_empty`` of each environment that it has made."""
        self._checked: Options | None = None

    def __call__(self, num_envs: int | None = None, *, sb3: bool = False, **options: Any) -> Any:
        """Return a single environment, or a vector of ``num_envs``.

        With ``sb3`` the vector is a ``VecEnv`` of Stable-Baselines3. The options are those of
        ``BayesQueue-v0``, and their defaults those of a preset's id, as far as the track allows.
        """
        if os.getpid() != self._process:
            self._refuse_other_process()
        if "scenario" in options:
            raise InputError("scenario: make_env has its task's, and takes no other.")
        track = self._track
        of_track = {"observation": track.observations[0], "reward": track.rewards[0]}
        chosen: dict[str, Any] = LEARNER_OPTIONS | of_track | {"regret_info": False} | options
        for option, value in chosen.items():
            track.check(option, value)
        env: Any
        if check_flag("sb3", sb3):
            from bayesqueue_gym.train import make_sb3_env

            env = make_sb3_env(self._scenario, num_envs or 1, **chosen)
        elif num_envs is None:
            env = gymnasium.make("BayesQueue-v0", scenario=self._scenario, **chosen)
        else:
            env = gymnasium.make_vec("BayesQueue-v0", num_envs, scenario=self._scenario, **chosen)
        self.views.add((chosen["observation"], chosen["on_empty"]))
        return env

    def count(self, options: Options, steps: int) -> None:
        """Count steps, and check their options, since an agent can make environments itself."""
        if self._checked is not options:
            for option in ("observation", "reward", "regret_info"):
                self._track.check(option, getattr(options, option))
            self._checked = options
        self.steps += steps

    def _refuse_other_process(self) -> NoReturn:
        raise InputError(
            "make_env: it cannot count steps in another process. For many environments, call "
            "make_env(num_envs=N), or make_env(num_envs=N, sb3=True). That is faster too."
        )

    def __reduce__(self) -> NoReturn:
        self._refuse_other_process()

    def __deepcopy__(self, memo: Any) -> "EnvMaker":
        return self
