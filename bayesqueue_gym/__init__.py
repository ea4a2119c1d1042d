"""BayesQueue: scheduling one server while learning what each queue pays.

Importing the package registers ``BayesQueue-v0``. The public names load on first use, so the
import itself brings in neither numba, matplotlib nor torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

if TYPE_CHECKING:
    from bayesqueue_gym.evaluation.comparison import Comparison, compare
    from bayesqueue_gym.evaluation.estimate import Evaluation, evaluate
    from bayesqueue_gym.model.clairvoyant import clairvoyant_value
    from bayesqueue_gym.model.loading import load_scenario
    from bayesqueue_gym.model.scenario import CustomerClass, Scenario

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "CustomerClass",
    "Evaluation",
    "Scenario",
    "clairvoyant_value",
    "compare",
    "evaluate",
    "load_scenario",
]

_HOMES = {
    "Comparison": "evaluation.comparison",
    "CustomerClass": "model.scenario",
    "Evaluation": "evaluation.estimate",
    "Scenario": "model.scenario",
    "clairvoyant_value": "model.clairvoyant",
    "compare": "evaluation.comparison",
    "evaluate": "evaluation.estimate",
    "load_scenario": "model.loading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


gymnasium.register(
    id="BayesQueue-v0",
    entry_point="bayesqueue_gym.envs.single:BayesQueueEnv",
    vector_entry_point="bayesqueue_gym.envs.vector:BayesQueueVectorEnv",
    kwargs={"scenario": "paper"},
)
