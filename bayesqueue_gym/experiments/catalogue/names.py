"""Policies by name, as the command line and sweep files give them."""

import contextlib
import functools
import hashlib
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from bayesqueue_gym import agents
from bayesqueue_gym.compiling.helper import compiling_aside
from bayesqueue_gym.errors import (
    InputError,
    SetupWarning,
    TooLargeError,
    UnsupportedError,
    accepted,
    shorten,
)
from bayesqueue_gym.experiments.catalogue.policy_files import import_file
from bayesqueue_gym.model.fields import hyphenated
from bayesqueue_gym.model.loading import load_scenario
from bayesqueue_gym.model.scenario import Scenario
from bayesqueue_gym.support.threads import thread_count
from bayesqueue_gym.train.runs import Run


def _priority(scenario: Scenario, order: Any = None, **options: Any) -> agents.PriorityPolicy:
    in_order = range(1, len(scenario.network.activities) + 1)
    return agents.PriorityPolicy(scenario, order or in_order, **options)


def _reversed_priority(scenario: Scenario, **options: Any) -> agents.PriorityPolicy:
    return _priority(scenario, range(len(scenario.network.activities), 0, -1), **options)


_greedy = functools.partial(agents.EpsilonGreedyPolicy, epsilon=0.0)


def _threshold(scenario: Scenario, most: Any = None) -> agents.EpsilonGreedyPolicy:
    if most is None:
        raise InputError("threshold: it needs a whole number of customers, as in threshold:5.")
    number = f"{most:.15g}" if isinstance(most, float) else most
    return _greedy(scenario, routing=f"threshold:{number}")


BASELINES: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "optimum": (agents.ExactDPPolicy, ("tolerance",)),
    "long-run-optimum": (
        functools.partial(agents.ExactDPPolicy, criterion="average"),
        ("tolerance",),
    ),
    "load-aware": (agents.LoadAwarePolicy, ("tolerance",)),
    "whittle": (agents.WhittlePolicy, ("tolerance", "routing")),
    "greedy": (_greedy, ("routing",)),
    "epsilon-greedy": (agents.EpsilonGreedyPolicy, ("epsilon", "redraw", "routing")),
    "thompson": (agents.ThompsonPolicy, ("redraw", "routing")),
    "qmdp": (agents.QMDPPolicy, ()),
    "r-mu-theta": (agents.RMuThetaPolicy, ("routing",)),
    "max-weight": (agents.MaxWeightPolicy, ("routing",)),
    "max-pressure": (agents.MaxPressurePolicy, ("routing",)),
    "first-come": (agents.FirstComePolicy, ("routing",)),
    "learn-then-schedule": (agents.LearnThenSchedulePolicy, ("precision", "routing")),
    "ucb": (agents.UCBPolicy, ("width", "routing")),
    "priority": (_priority, ("order", "routing")),
    "priority-reversed": (_reversed_priority, ("routing",)),
    "random": (agents.RandomPolicy, ("routing",)),
    "shortest-queue": (functools.partial(_greedy, routing="shortest-queue"), ()),
    "shortest-delay": (functools.partial(_greedy, routing="shortest-delay"), ()),
    "random-routing": (functools.partial(_greedy, routing="random"), ()),
    "threshold": (_threshold, ("most",)),
    "clairvoyant": (agents.ClairvoyantPolicy, ()),
    "pretrained": (agents.pretrained, ("algo",)),
}
"""Each baseline's builder and parameters. ``NAME:VALUE`` sets the first parameter."""

_ALIASES = {
    "dp": "optimum",
    "exact-dp": "optimum",
    "ε-greedy": "epsilon-greedy",
    "rmutheta": "r-mu-theta",
    "rμθ": "r-mu-theta",
    "fcfs": "first-come",
    "fifo": "first-come",
    "c-mu": "greedy",
    "cμ": "greedy",
    "maxweight": "max-weight",
    "maxpressure": "max-pressure",
}

_FINGERPRINT_DIGITS = 20


def baseline_name(spec: str) -> str | None:
    name = hyphenated(spec.partition(":")[0])
    if name == "pretrained" and Path(spec, "run.json").is_file():
        return None  # A user's run folder of that name comes before the shipped agents.
    name = _ALIASES.get(name, name)
    return name if name in BASELINES else None


def named_path(spec: str) -> Path:
    """The path in a user's own policy: all of it, or the FILE of ``FILE.py:FUNCTION``."""
    return Path(spec.rpartition(":")[0] if ".py:" in spec else spec)


def source_file(spec: str) -> Path | None:
    """The file that a user's own policy comes from; None for a baseline."""
    if baseline_name(spec):
        return None
    path = named_path(spec)
    if not path.exists():
        choices = [*BASELINES, "a run folder", "an SB3 .zip", "FILE.py:FUNCTION"]
        raise InputError(f"policy: got {shorten(spec)}. {accepted(spec, choices)}")
    return path / "weights.npz" if path.is_dir() else path


def fingerprint(spec: str) -> str:
    """A hash of a user's own policy, so that a changed one is not taken for a finished one."""
    path = source_file(spec)
    if path and path.is_file():
        return hashlib.sha256(path.read_bytes()).hexdigest()[:_FINGERPRINT_DIGITS]
    return ""


def make_policy(
    spec: str, scenario: Scenario, allow_pickle: bool = False, **parameters: Any
) -> Any:
    """Build ``NAME``, ``NAME:VALUE``, a run folder, an SB3 ``.zip`` or ``FILE.py:FUNCTION``.

    The function takes the scenario, and returns anything that ``evaluate`` takes.
    """
    if name := baseline_name(spec):
        build, keys = BASELINES[name]
        if ":" in spec:
            if not keys:
                raise InputError(f"policy: got {shorten(spec)}, but {name} takes no value.")
            parameters[keys[0]] = _value(spec.partition(":")[2], keys[0])
        return build(scenario, **parameters)
    source_file(spec)  # This refuses a spec that names nothing.
    if ".py:" in spec:
        return function_in(spec)(scenario)
    from bayesqueue_gym.train import load_policy

    return load_policy(spec, scenario, allow_pickle=allow_pickle)


def function_in(spec: str) -> Callable[..., Any]:
    """Run the file of ``FILE.py:FUNCTION``, and return that function."""
    name = spec.rpartition(":")[2]
    function = getattr(import_file(named_path(spec)), name, None)
    if not callable(function):
        raise InputError(f"{named_path(spec)}: it defines no function {name!r}.")
    return function  # type: ignore[no-any-return]


def runs_among(specs: Sequence[str]) -> dict[str, Run]:
    paths = (spec for spec in specs if not baseline_name(spec) and ".py:" not in spec)
    return {spec: Run.open(spec) for spec in paths if Path(spec, "run.json").is_file()}


def default_scenario(specs: Sequence[str]) -> Scenario:
    """The scenario of the first run among the policies, or else ``paper``."""
    paths = [Path(spec) for spec in specs if not baseline_name(spec) and ".py:" not in spec]
    trained_on = [run.scenario for run in runs_among(specs).values()]
    scenario = trained_on[0] if trained_on else load_scenario("paper")
    runs_differ = any(other != scenario for other in trained_on)
    only_archives = not trained_on and any(map(Path.is_file, paths))
    if runs_differ or only_archives:
        reason = "the runs have different ones" if runs_differ else "an archive names none"
        warnings.warn(
            f"No scenario was given and {reason}, so all are scored on {scenario.label}. "
            "Pass --scenario.",
            SetupWarning,
            stacklevel=2,
        )
    return scenario


def default_baselines(scenario: Scenario) -> list[str]:
    """What ``baselines`` stands for, apart from the optimum."""
    size = len(scenario.network.activities)
    is_certain = scenario.is_network and not scenario.has_unknowns
    names = ["whittle", "greedy", "epsilon-greedy", "thompson"]
    if is_certain:  # With nothing to learn, those four are one rule, or the clairvoyant.
        names = ["greedy"]
    if scenario.is_network:
        names += ["max-weight", "first-come"]
        if "then" in scenario.features_used:
            names.append("max-pressure")
    if any(len(targets) > 1 for targets in scenario.network.targets):
        names += ["shortest-delay", "random-routing"]
    if scenario.has_unknown_rates:
        names += ["learn-then-schedule", "ucb"]
    if any(c.abandonment_rate for c in scenario.classes):
        names.append("r-mu-theta")
    beyond_the_paper = (
        scenario.has_factors or scenario.has_unknown_rates or not scenario.believed.has_plain_queues
    )
    if beyond_the_paper and not is_certain:
        with contextlib.suppress(TooLargeError):
            agents.QMDPPolicy(scenario)  # Building the policy shows whether it is too large.
            names.append("qmdp")
    if size > 2:
        if agents.LoadAwarePolicy.coverage.holds_for(scenario):
            names.append("load-aware")
        names += ["priority", "priority-reversed"]
    elif size == 2:
        names += ["priority:1,2", "priority:2,1"]
    return names


def make_policies(
    specs: Sequence[str],
    scenario: Scenario,
    allow_pickle: bool,
    optimum: bool,
    long_run: bool = False,
) -> dict[str, Any]:
    """Policies by the name to show. ``baselines`` adds the defaults, and the optimum if it fits."""
    chosen = [spec for spec in specs if spec != "baselines"]
    everything = len(chosen) < len(specs)
    if everything:
        chosen += default_baselines(scenario)
        if long_run:
            chosen.append("first-come")
    policies: dict[str, Any] = {}
    built_in = [spec for spec in chosen if baseline_name(spec) not in (None, "optimum")]
    # The optimum is built last, so that a mistake elsewhere shows before the long solve.
    for spec in sorted(dict.fromkeys(chosen), key=lambda spec: baseline_name(spec) == "optimum"):
        short = Path(spec).name
        unclear = baseline_name(short) or [Path(other).name for other in chosen].count(short) > 1
        policies[spec if unclear else short] = make_policy(spec, scenario, allow_pickle)
    if everything and optimum and long_run:
        with contextlib.suppress(UnsupportedError):
            policies.setdefault("long-run-optimum", make_policy("long-run-optimum", scenario))
    elif everything and optimum and "optimum" not in policies:
        job = functools.partial(_compile_rules, built_in, scenario)
        aside = compiling_aside(job) if thread_count() > 1 else contextlib.nullcontext()
        with contextlib.suppress(UnsupportedError), aside:
            policies["optimum"] = make_policy("optimum", scenario)
    return policies


def _compile_rules(specs: Sequence[str], scenario: Scenario) -> None:
    """Compile these baselines. Whittle's policy goes first, since it is the slowest to compile."""
    for spec in sorted(specs, key=lambda spec: spec != "whittle"):
        make_policy(spec, scenario).warm_up()


def _value(text: str, key: str) -> Any:
    try:
        return [int(part) for part in text.split(",")] if key == "order" else float(text)
    except ValueError:
        return text
