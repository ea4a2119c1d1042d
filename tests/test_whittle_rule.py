"""The shortcuts by which Whittle's policy chooses, against reading every index in full."""

import pickle
import threading

import numpy as np
import pytest
from scipy import special

from bayesqueue_gym import evaluate
from bayesqueue_gym.agents import WhittlePolicy
from bayesqueue_gym.solvers.whittle import odds_table, table
from bayesqueue_gym.solvers.whittle.rule import IndexRule
from bayesqueue_gym.support.threads import thread_map
from tests.support import beta, known, poisson, queue, scenario, two_point

TWO_POINTS = scenario(
    0.2,
    queue(1, 3, two_point()),
    queue(1, 4, two_point(14, 2, 0.8, 0.3)),
    queue(1, 3, known(11)),
)


def test_the_table_of_odds_gives_the_general_rules_indices(monkeypatch):
    random = np.random.default_rng(0)
    queues = np.exp(random.uniform(0, 9, (2000, 3))).astype(int) - 1
    states = np.column_stack([queues, special.expit(random.normal(0, 3, (2000, 2)))])
    dense = WhittlePolicy(TWO_POINTS)
    monkeypatch.setattr(odds_table, "MOST_ENTRIES", 0)
    general = WhittlePolicy(TWO_POINTS)
    assert (type(dense.rule()), type(general.rule())) == (odds_table.OddsRule, IndexRule)
    assert dense.indices(states) == pytest.approx(general.indices(states), rel=1e-6)
    assert np.array_equal(pickle.loads(pickle.dumps(dense)).indices(states), dense.indices(states))


@pytest.mark.parametrize(("reward", "belief"), [(beta(), [2, 5]), (poisson(1, 1), [30, 20])])
def test_a_learner_is_served_exactly_where_its_index_beats_a_known_rival(reward, belief):
    # Rivals just below the index are those that a bound or a rough rung could wrongly prefer.
    learner, queues = queue(2, 3, reward), (1, 5, 60)
    indices = WhittlePolicy(scenario(0.03, learner)).indices([[q, *belief] for q in queues])[:, 0]
    for q, index in zip(queues, indices, strict=True):
        for margin in (-0.02, -2e-3, -3e-4, 3e-4, 2e-3, 0.02):
            source = scenario(0.03, learner, queue(1, 1, known(index * (1 + margin))))
            assert WhittlePolicy(source).predict([q, 1, *belief])[0] == 1 + (margin > 0)


def test_threads_that_fill_one_table_change_no_result(monkeypatch):
    monkeypatch.setattr(table, "_WORTH_A_THREAD", 0)
    for source in (TWO_POINTS, scenario(0.3, queue(1, 3, beta()), queue(1, 3.1, beta()))):
        regrets = []
        for threads in (1, 4):
            table.forget_solutions()
            regrets.append(evaluate(WhittlePolicy(source), source, 2048, threads=threads).regret)
        assert regrets[0] == regrets[1]


def test_a_limit_on_threads_holds_for_the_work_inside():
    def threads_inside(_):
        return set(thread_map(lambda _: threading.get_ident(), range(50), 4))

    assert thread_map(threads_inside, [0], 1) == [{threading.get_ident()}]
    assert threading.get_ident() not in thread_map(threads_inside, [0], 2)[0]
