"""Short ways to write scenarios, and to run the command."""

import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from bayesqueue_gym import load_scenario
from bayesqueue_gym.cli.app import app

ROOT = Path(__file__).parent.parent
RECIPES = ROOT / "docs" / "libraries.md"

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals or limits")
KILL = getattr(signal, "SIGKILL", None)
START_METHOD = "spawn" if sys.platform == "win32" else "fork"

HIDE_EXTRAS = """
import sys

class Absent:
    def find_spec(self, name, *_):
        if name in ("torch", "stable_baselines3", "sb3_contrib", "tensorboard", "distributed"):
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
"""


def known(mean):
    return {"family": "known", "mean": mean}


def two_point(high=20, low=2, p_good=0.6, p_bad=0.4, prior=0.5):
    return {"family": "two_point", **locals()}


def beta(high=10, low=1, alpha=1, beta=1):
    return {"family": "beta", **locals()}


def poisson(shape=2, rate=1):
    return {"family": "poisson", **locals()}


def exponential(shape=4, rate=9):
    return {"family": "exponential", **locals()}


def lognormal(mean=0.5, variance=0.3, noise_variance=0.4):
    return {"family": "lognormal", **locals()}


def two_rates(fast=4, slow=2, prior=0.5, attempt_rate=8, **more):
    rates = {"fast": fast, "slow": slow, "attempt_rate": attempt_rate}
    return {"family": "two_point", **rates, "prior": prior, **more}


def beta_rate(alpha=2, beta=3, attempt_rate=8, **more):
    return {"family": "beta", "alpha": alpha, "beta": beta, "attempt_rate": attempt_rate, **more}


def queue(arrival_rate, service_rate, reward, **more):
    return {"arrival_rate": arrival_rate, "service_rate": service_rate, "reward": reward, **more}


def scenario(discount_rate, *classes, **more):
    return load_scenario({"discount_rate": discount_rate, "classes": list(classes), **more})


UNCERTAIN = {f.__name__: f() for f in (two_point, beta, poisson, exponential, lognormal)}

MIXED = scenario(
    0.5,
    queue(0.5, 3, known(4), holding_cost=0.2),
    queue(0.4, 2, two_point(10, 1, 0.8, 0.3, 0.4), initial_queue=2),
    queue(0.5, 3, beta(), initial_queue=1),
    queue(0.6, 4, poisson(), holding_cost=0.5),
    queue(0.3, 3, exponential(), initial_queue=3),
    queue(0.4, 4, lognormal(), initial_queue=1),
)


def within(estimate, error, expected, slack=0.0):
    """Four standard errors, plus the rounding of the expected value."""
    return abs(estimate - expected) <= 4 * error + slack


def cli(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def command(*arguments):
    return [sys.executable, "-m", "bayesqueue_gym", *map(str, arguments)]


def python(code, **options):
    """What a fresh interpreter prints."""
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=400, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def code_blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def serve(name, station, service_rate, reward=None, then=None, **more):
    keys = {"class": name, "station": station, "service_rate": service_rate, **more}
    return keys | ({"reward": reward} if reward else {}) | ({"then": then} if then else {})


def erlang(phases):
    return {"family": "erlang", "phases": phases}


def by_scv(scv):
    return {"family": "scv", "scv": scv}


HYPEREXPONENTIAL = {"family": "hyperexponential", "chances": [0.5, 0.5], "means": [1.8, 0.2]}


def network(discount_rate, classes, *activities, streams=None, **stations):
    """``classes`` maps names to their keys, and so may ``stations``, for those that have any."""
    names = dict.fromkeys(activity["station"] for activity in activities)
    return load_scenario(
        {
            "discount_rate": discount_rate,
            "stations": [{"name": name, **stations.get(name, {})} for name in names],
            "classes": [{"name": name, **keys} for name, keys in classes.items()],
            "activities": list(activities),
            "streams": streams,
        }
    )


def criss_cross(arrival_rate, second_rate, discount_rate):
    arriving = {"arrival_rate": arrival_rate, "holding_cost": 1}
    classes = {"a": arriving, "b": {"holding_cost": 1}, "c": arriving}
    activities = serve("a", "1", 2, then="b"), serve("b", "2", second_rate), serve("c", "1", 2)
    return network(discount_rate, classes, *activities)
