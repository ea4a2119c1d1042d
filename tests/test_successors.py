"""``successors`` against the compiled step, which other tests hold to ``reference.py``."""

import pytest

from bayesqueue_gym import load_scenario
from tests.interpreters import assert_interpreters_agree
from tests.support import known, network, serve, two_rates

LOOPS = network(
    0.5,
    {"a": {"arrival_rate": 2, "capacity": 3, "loss_cost": 2}, "b": {"capacity": 1, "loss_cost": 1}},
    serve("a", "x", 3, known(1), {"a": 0.3, "b": 0.5}),
    serve("a", "y", two_rates(), known(2), {"a": 0.2}),
    serve("b", "y", 1, known(4)),
    y={"servers": 2, "preemptive": False},
)
PRESETS = [
    "paper",
    "call-centre",
    "weekday",
    "tour",
    "skills",
    "branches",
    "queueing-bandit",
    "scout",
]


@pytest.mark.parametrize("on_empty", ["idle", "next"])
@pytest.mark.parametrize("source", [LOOPS, *PRESETS], ids=["loops", *PRESETS])
def test_both_interpreters_give_the_table_one_meaning(source, on_empty):
    assert_interpreters_agree(load_scenario(source), on_empty)
