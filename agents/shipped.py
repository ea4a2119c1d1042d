"""The trained agents that come with the package.

Each is the median of several seeds, and lies in ``trained/PRESET/ALGO/``. That is a run folder
without the optimizer's state, and its ``run.json`` has the command that made it.
"""

from pathlib import Path
from typing import Any

from bayesqueue_gym.errors import UnsupportedError, accepted, shorten
from bayesqueue_gym.model.fields import hyphenated
from bayesqueue_gym.model.loading import ScenarioLike, load_scenario
from bayesqueue_gym.support import storage

FOLDER = Path(__file__).parent / "trained"


def pretrained(preset: ScenarioLike, algo: str = "ppo") -> Any:
    """A trained agent that ships with the package. It needs no torch.

    Its ``command`` is the command that trained it.

    Args:
        preset: A preset: its name, its id, its environment or its scenario.
        algo: A learner that ships for it: ``"ppo"``, ``"es"`` or ``"dqn"``, or on
            ``exploration`` also ``"recurrent-ppo"``.
    """
    from bayesqueue_gym.train.learned import load_policy

    scenario = load_scenario(preset)
    names = sorted(path.name for path in FOLDER.iterdir())
    name = next((n for n in names if scenario.same_problem(load_scenario(n))), None)
    if name is None:
        raise UnsupportedError(
            f"pretrained: no agent ships for {scenario.label}. Train one, or use one of the "
            f"presets {', '.join(names)}, unchanged."
        )
    algorithms = sorted(path.name for path in (FOLDER / name).iterdir())
    if hyphenated(algo) not in algorithms:
        raise UnsupportedError(f"algo: got {shorten(algo)}. {accepted(algo, algorithms)}")
    folder = FOLDER / name / hyphenated(algo)
    policy = load_policy(folder, scenario)
    policy.command = storage.read_json(folder / "run.json")["command"]
    return policy
