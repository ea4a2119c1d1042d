"""Holding the numpy interpreter of the table of events against the compiled one."""

import gymnasium as gym
import numpy as np

from bayesqueue_gym.model import successors as model

LANES = 200
STEPS = 150


def assert_interpreters_agree(source, on_empty="idle"):
    """Under random actions, each compiled step is the successor that numpy gives for its event.

    The expected rewards agree too, and each event happens about as often as its chances add up to.
    """
    has_mean = not source.events.earnings_show_phases
    options = {
        "reward": "expected" if has_mean else "sampled",
        "regret_info": False,
        "horizon": STEPS + 1,
    }
    env = gym.make_vec("BayesQueue-v0", LANES, scenario=source, on_empty=on_empty, **options)
    simulator = env.unwrapped._simulator

    def read(name):
        return simulator.blocks.read(simulator.states, name)

    table = source.events
    loss_costs = np.array([c.loss_cost for c in source.classes])
    holding_costs = [c.holding_cost for c in source.classes]
    expected, seen = np.zeros((2, len(table)))
    env.action_space.seed(0)
    env.reset(seed=0)
    for _ in range(STEPS):
        states, slots, means = read("counters"), read("slot"), read("mean")
        shares_under_truth = model.attempt_shares(table, read("true_mean"))
        actions = env.action_space.sample()
        wanted = source.actions.by_decision(actions)
        choices = model.effective_choices(
            table, states, wanted, on_empty == "next", source.may_idle
        )
        step = model.successors(table, states, choices, slots)
        rewards = env.step(actions)[1]

        assert step.total_rate.max() <= table.most * (1 + 1e-12), "A group's bound is too low."
        assert (read("serving") == choices).all()
        after = step.after(np.eye(len(table.counters), dtype=int))[np.arange(LANES), read("event")]
        compared = np.ones(len(table.counters), bool)
        compared[table.counters.free] = not source.slot_length  # Shifts change the free servers.
        assert (read("counters") == after)[:, compared].all()
        # With a factor or a fixed truth, the mean pay is not the belief's.
        if has_mean and not (source.has_factors or source.fixes_truth):
            losses = step.overflows[:, :-1] * model.on_overflow(table, loss_costs)
            rates = step.rates * model.attempt_shares(table, means)
            earned = (rates * (model.earnings(table, means) - losses)).sum(axis=1)
            holding = states[:, table.counters.present] @ holding_costs
            np.testing.assert_allclose(rewards, (earned - holding) / source.step_rate, atol=1e-9)
        expected += (step.rates * shares_under_truth).sum(axis=0) / source.step_rate
        seen += np.bincount(read("event"), minlength=len(table) + 1)[:-1]
    assert seen.sum() > LANES
    # A count's variance is at most its mean.
    assert (np.abs(seen - expected) <= 4.5 * np.sqrt(expected) + 1).all()
