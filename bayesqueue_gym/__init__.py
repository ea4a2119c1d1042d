"""BayesQueue: scheduling servers while learning what each queue pays.

Importing the package registers ``BayesQueue-v0``, and an id for each preset. The public names load
on first use, so the import itself brings in neither numba, matplotlib nor torch.
"""

from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium

from bayesqueue_gym.moved import keep_old_names
from bayesqueue_gym.presets import ENV_IDS, learner_options

if TYPE_CHECKING:
    from bayesqueue_gym.envs.belief_model import BeliefModel
    from bayesqueue_gym.evaluation.averages import LongRun
    from bayesqueue_gym.evaluation.comparison import compare
    from bayesqueue_gym.evaluation.comparison_result import Comparison
    from bayesqueue_gym.evaluation.estimate import evaluate
    from bayesqueue_gym.evaluation.explanation import Explanation, explain
    from bayesqueue_gym.evaluation.long_run_table import LongRunTable
    from bayesqueue_gym.evaluation.result import Evaluation
    from bayesqueue_gym.evaluation.steady_state import long_run
    from bayesqueue_gym.evaluation.tracing import Trace, trace
    from bayesqueue_gym.experiments.benchmark.report import Report
    from bayesqueue_gym.experiments.benchmark.running import benchmark
    from bayesqueue_gym.fitting.log_fit import fit
    from bayesqueue_gym.fitting.result import Fit
    from bayesqueue_gym.live.scheduler import Scheduler
    from bayesqueue_gym.model.loading import load_scenario
    from bayesqueue_gym.model.scenario import CustomerClass, Scenario
    from bayesqueue_gym.model.tasks import draw_scenarios
    from bayesqueue_gym.solvers.clairvoyant.solving import clairvoyant_value
    from bayesqueue_gym.solvers.optimum.bounds import regret_lower_bound
    from bayesqueue_gym.solvers.optimum.relaxation import value_upper_bound

# A clone has agents/ and train/ beside this package, and a symlink to each inside it. Where Git
# makes no symlinks, as on Windows, it writes a text file in their place.
if Path(__file__).with_name("agents").is_file():
    __path__.append(str(Path(__file__).parent.parent))

__version__ = "0.4.0"
__all__ = [
    "BeliefModel",
    "Comparison",
    "CustomerClass",
    "Evaluation",
    "Explanation",
    "Fit",
    "LongRun",
    "LongRunTable",
    "Report",
    "Scenario",
    "Scheduler",
    "Trace",
    "benchmark",
    "clairvoyant_value",
    "compare",
    "draw_scenarios",
    "evaluate",
    "explain",
    "fit",
    "load_scenario",
    "long_run",
    "regret_lower_bound",
    "trace",
    "value_upper_bound",
]

_HOMES = {
    "BeliefModel": "envs.belief_model",
    "Comparison": "evaluation.comparison_result",
    "CustomerClass": "model.scenario",
    "Evaluation": "evaluation.result",
    "Explanation": "evaluation.explanation",
    "Fit": "fitting.result",
    "LongRun": "evaluation.averages",
    "LongRunTable": "evaluation.long_run_table",
    "Report": "experiments.benchmark.report",
    "Scenario": "model.scenario",
    "Scheduler": "live.scheduler",
    "Trace": "evaluation.tracing",
    "benchmark": "experiments.benchmark.running",
    "clairvoyant_value": "solvers.clairvoyant.solving",
    "compare": "evaluation.comparison",
    "draw_scenarios": "model.tasks",
    "evaluate": "evaluation.estimate",
    "explain": "evaluation.explanation",
    "fit": "fitting.log_fit",
    "load_scenario": "model.loading",
    "long_run": "evaluation.steady_state",
    "regret_lower_bound": "solvers.optimum.bounds",
    "trace": "evaluation.tracing",
    "value_upper_bound": "solvers.optimum.relaxation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _register(env_id: str, **defaults: Any) -> None:
    gymnasium.register(
        id=env_id,
        entry_point="bayesqueue_gym.envs.single:BayesQueueEnv",
        vector_entry_point="bayesqueue_gym.envs.vector:BayesQueueVectorEnv",
        kwargs=defaults,
    )


keep_old_names()
_register("BayesQueue-v0", scenario="paper")
for _id, _preset in ENV_IDS.items():
    _register(_id, scenario=_preset, **learner_options(_id))
