"""Times that are not exponential, whose phases are hidden; and slots that do not repeat."""

import math
from typing import NamedTuple

import ciw
import gymnasium as gym
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import brentq

from bayesqueue_gym import (
    Scheduler,
    agents,
    clairvoyant_value,
    compare,
    evaluate,
    load_scenario,
    long_run,
)
from bayesqueue_gym.errors import InputError, SetupWarning, TruthSeenError, UnsupportedError
from bayesqueue_gym.model.shapes import SHAPE_FAMILIES, scv_of
from bayesqueue_gym.presets import reentrant_line
from bayesqueue_gym.rules.policy import CompiledPolicy
from bayesqueue_gym.support.intervals import standard_error
from bayesqueue_gym.train import train
from tests.interpreters import assert_interpreters_agree
from tests.support import (
    HYPEREXPONENTIAL,
    by_scv,
    erlang,
    known,
    network,
    queue,
    scenario,
    serve,
    two_point,
    two_rates,
    within,
)

pytestmark = pytest.mark.kernels

SCVS = [(erlang(4), 0.25), (HYPEREXPONENTIAL, 2.28), (by_scv(0.4), 0.4), (by_scv(4), 4)]


def two_classes(first=None, second=None):
    limits = {"holding_cost": 0.2, "capacity": 5}
    sure = queue(1, 2, known(14), service_shape=first, **limits)
    new = queue(1.5, 3, two_point(20, 2, 0.7, 0.3, 0.2), service_shape=second, **limits)
    return scenario(0.1, sure, new)


ERLANG = two_classes(erlang(3), erlang(2))


def generator_of(shape):
    phases = SHAPE_FAMILIES[shape["family"]](**shape).series
    onward = [phase.onward_rate for phase in phases[:-1]]
    return np.diag(onward, 1) - np.diag([phase.rate for phase in phases])


@pytest.mark.parametrize("scv", [0.05, 0.07, 0.3, 1 / 3, 0.5, 0.99, 1, 1.01, 4, 1000])
def test_any_variability_is_matched_in_both_moments(scv):
    # The n-th moment of a phase-type time with the generator T is n! α (−T)^(−n) 1.
    inverse = np.linalg.inv(-generator_of(by_scv(scv)))
    assert inverse[0].sum() == pytest.approx(1)
    assert 2 * (inverse @ inverse)[0].sum() - 1 == pytest.approx(scv)
    assert scv_of(SHAPE_FAMILIES["scv"](scv=scv).series) == pytest.approx(scv)


def test_phases_in_series_have_the_distribution_of_the_mixture():
    chances, means = np.array([0.2, 0.5, 0.2, 0.1, 0]), np.array([3, 1, 8, 1, 5])
    generator = generator_of({"family": "hyperexponential", "chances": chances, "means": means})
    for time in (0.1, 1, 5):
        mixture = chances @ np.exp(-time * (chances @ means) / means)
        assert expm(generator * time)[0].sum() == pytest.approx(mixture)


@pytest.mark.parametrize("preemptive", [True, False])
@pytest.mark.parametrize(("shape", "scv"), SCVS)
def test_pollaczek_and_khinchines_formula(shape, scv, preemptive):
    source = scenario(0.5, queue(0.7, 1, known(1), service_shape=shape), preemptive=preemptive)
    assert source.load == pytest.approx(0.7)
    result = long_run(agents.RandomPolicy(source), duration=1e6)
    assert within(result.mean_present, result.mean_present_se, 0.7 + 0.49 * (1 + scv) / 0.6)
    assert within(result.reward_rate, result.reward_rate_se, 0.7)
    served = result.by_class["class 1"]
    assert within(served.throughput, served.throughput_se, 0.7)
    assert math.isnan(result.gap)
    assert "service_shape" in result.no_gap


@pytest.mark.parametrize("preemptive", [True, False])
def test_cobhams_formula_for_priorities(preemptive):
    first = queue(0.6, 2, known(1), service_shape=erlang(3))
    second = queue(0.4, 1, known(1), service_shape=HYPEREXPONENTIAL)
    source = scenario(0.5, first, second, preemptive=preemptive)
    result = long_run(agents.PriorityPolicy(source, [1, 2]), duration=2e6)
    # Each class adds λ E[S²] / 2 to the work that an arrival finds in service.
    of_first, of_second = 0.6 * (1 + 1 / 3) / 4 / 2, 0.4 * (1 + 2.28) / 2
    waits = [(of_first + of_second) / 0.7, (of_first + of_second) / (0.7 * 0.3)]
    if preemptive:  # An interrupted service is resumed, and the interruptions count as waiting.
        waits = [of_first / 0.7, waits[1] + 1 / 0.7 - 1]
    for figures, wait in zip(result.by_class.values(), waits, strict=True):
        assert within(figures.mean_wait, figures.mean_wait_se, wait)


@pytest.mark.parametrize("by_stream", [False, True])
@pytest.mark.parametrize(
    ("shape", "transform"),
    [
        (erlang(3), lambda s: (1 + s / 3) ** -3),
        (HYPEREXPONENTIAL, lambda s: 0.5 / (1 + 1.8 * s) + 0.5 / (1 + 0.2 * s)),
    ],
)
def test_shaped_arrivals_give_the_gi_m_1_queue(shape, transform, by_stream):
    # With σ = A*(μ (1 − σ)), an arrival finds the server busy with the chance σ.
    sigma = brentq(lambda x: transform((1 - x) / 0.6) - x, 0, 0.999)
    arrivals = {"arrival_rate": 0.6, "arrival_shape": shape}
    streams = [arrivals | {"to": "a"}] if by_stream else None
    source = network(0.5, {"a": {} if by_stream else arrivals}, serve("a", "x", 1), streams=streams)
    result = long_run(agents.RandomPolicy(source), duration=1e6, waits=True)
    assert within(result.mean_wait, result.mean_wait_se, sigma / (1 - sigma))
    assert within(result.service_level(0), result.service_level_se(0), 1 - sigma)


@pytest.mark.slow
def test_a_pool_with_both_shapes_waits_as_in_ciw():
    def mean_wait(seed):
        model = ciw.create_network(
            arrival_distributions=[ciw.dists.Gamma(2, 1 / 4.2)],
            service_distributions=[
                ciw.dists.MixtureDistribution(
                    [ciw.dists.Exponential(1 / 1.8), ciw.dists.Exponential(1 / 0.2)], [0.5, 0.5]
                )
            ],
            number_of_servers=[3],
        )
        ciw.seed(seed)
        simulation = ciw.Simulation(model)
        simulation.simulate_until_max_time(6_000)
        return np.mean([r.waiting_time for r in simulation.get_all_records()][200:])

    theirs = np.array([mean_wait(seed) for seed in range(12)])
    shaped = queue(2.1, 1, known(1), arrival_shape=erlang(2), service_shape=HYPEREXPONENTIAL)
    source = scenario(0.5, shaped, servers=3, preemptive=False)
    ours = long_run(agents.FirstComePolicy(source), duration=1e6)
    assert standard_error(theirs) < 0.04 * ours.mean_wait
    assert within(theirs.mean(), standard_error(theirs), ours.mean_wait)


def test_the_clairvoyant_sees_the_phases():
    # The value is from a separate program, by policy iteration in continuous time.
    assert clairvoyant_value(ERLANG)[0] == pytest.approx(221.0928, abs=1e-4)
    assert evaluate(agents.ClairvoyantPolicy(ERLANG), episodes=256).regret == 0
    env = gym.make("BayesQueue-v0", scenario=ERLANG)
    policy = agents.ClairvoyantPolicy(env)
    observation, _ = env.reset(seed=0)
    for _ in range(400):
        observation, *_, info = env.step(policy.predict(observation)[0])
        assert info["regret"] == 0
    with pytest.raises(InputError, match="needs the phases"):
        agents.ClairvoyantPolicy(ERLANG.with_truths({1: 0.7})).predict(observation)


IMPATIENT = {"capacity": 2, "abandonment_rate": 1.5, "loss_cost": 1, "holding_cost": 0.3}
HARD = {
    "erlang": ERLANG,
    "an interrupted class empties": network(
        0.3,
        {"a": {"arrival_rate": 1, **IMPATIENT}, "b": {"arrival_rate": 2, **IMPATIENT}},
        serve("a", "x", 1, known(9), service_shape=erlang(3)),
        serve("b", "x", 3, two_point(), "a"),
        serve("a", "y", 1, known(2), service_shape=by_scv(3)),
    ),
    "a pool": scenario(
        0.3,
        queue(2, 1, known(5), service_shape=by_scv(0.4), arrival_shape=by_scv(2), capacity=4),
        queue(1, 2, two_point(), capacity=2),
        servers=3,
        preemptive=False,
    ),
    "twenty phases and an open queue": scenario(
        0.5, queue(0.5, 1, known(5), service_shape=by_scv(0.05)), queue(0.3, 2, two_point())
    ),
}


@pytest.mark.parametrize("name", HARD)
def test_the_regret_agrees_with_the_sampled_rewards(name):
    result = evaluate(agents.RandomPolicy(HARD[name]), episodes=20_000)
    error = math.hypot(result.discounted_return_se, result.regret_se)
    assert result.regret > 0
    assert within(result.discounted_return, error, result.value)


@pytest.mark.parametrize("name", HARD)
def test_both_interpreters_give_phases_one_meaning(name):
    assert_interpreters_agree(HARD[name])


@pytest.mark.parametrize("observation", ["belief", "features", "events"])
def test_a_shape_changes_neither_the_observation_nor_the_masks(observation):
    plain = scenario(0.1, queue(1, 2, known(14)), queue(1, 3, two_point()))
    shaped = scenario(0.1, queue(1, 2, known(14), service_shape=erlang(3)), plain.classes[1])
    seen = []
    for source in (plain, shaped):
        env = gym.make("BayesQueue-v0", scenario=source, observation=observation)
        first, info = env.reset(seed=0, options={"observation": [2, 1, 0.5]})
        seen.append((env.observation_space, first.tolist(), info["action_mask"].tolist()))
    assert seen[0] == seen[1]


@pytest.mark.parametrize("name", ["WhittlePolicy", "QMDPPolicy", "ThompsonPolicy", "ExactDPPolicy"])
def test_a_policy_for_exponential_times_is_scored_under_a_shape(name):
    policy = getattr(agents, name)(two_classes(), seed=0)
    compiled = evaluate(policy, ERLANG, 2_000)
    in_python = evaluate(lambda observations: policy.predict(observations)[0], ERLANG, 2_000)
    assert not compiled.is_optimum
    assert within(
        compiled.regret, math.hypot(compiled.regret_se, in_python.regret_se), in_python.regret
    )
    if name != "ExactDPPolicy":
        made_for_it = getattr(agents, name)(ERLANG, seed=0)
        assert evaluate(made_for_it, episodes=2_000).regret == pytest.approx(compiled.regret)


def test_what_cannot_be_averaged_over_phases_is_refused(tmp_path):
    for work in (
        lambda: agents.ExactDPPolicy(ERLANG),
        lambda: agents.ExactDPPolicy(ERLANG, criterion="average"),
        lambda: evaluate(agents.RandomPolicy(ERLANG), sharpen=True),
        lambda: gym.make("BayesQueue-v0", scenario=ERLANG, reward="expected"),
        lambda: train(ERLANG, tmp_path, algo="ppo", averaging=True),
    ):
        with pytest.raises(UnsupportedError, match=r"service_shape|hidden phases"):
            work()
    assert compare({"random": agents.RandomPolicy(ERLANG)}, episodes=64)["random"].regret > 0
    # With holding costs alone, a step's mean reward shows no phase.
    gym.make("BayesQueue-v0", scenario=reentrant_line(2, hyperexponential=True), reward="expected")


class Reads(NamedTuple):
    def choose(self, classes, state, memory):
        memory.action[0] = state.counters[len(state.counters) - 1, 0]
        return True


class ReadsEvents(NamedTuple):
    def choose(self, classes, state, memory):
        memory.action[0] = state.event[0] > 0
        return True


@pytest.mark.parametrize(("rule", "field"), [(Reads, "counters"), (ReadsEvents, "event")])
def test_a_rule_cannot_read_a_phase_unmarked(rule, field):
    peeking = type("Peeking", (CompiledPolicy,), {"rule": lambda _: rule()})
    with pytest.raises(TruthSeenError, match=f"reads `{field}`"):
        peeking(ERLANG).predict([1, 1, 0.5])


class ShowsHidden(gym.Wrapper):
    def __init__(self, env, read):
        super().__init__(env)
        self.read = read

    def step(self, action):
        observation, reward, *others = self.env.step(action)
        return observation * (self.read(self, reward) > -1), reward, *others


@pytest.mark.parametrize(
    "read", [lambda env, _: env.unwrapped.phases.sum(), lambda _, reward: reward]
)
def test_a_wrapper_that_shows_a_phase_is_marked(read):
    source = scenario(0.5, queue(1, 2, known(3), service_shape=erlang(2), capacity=3))
    env = ShowsHidden(gym.make("BayesQueue-v0", scenario=source, reward="regret"), read)
    with pytest.warns(SetupWarning, match="truth"):
        assert evaluate(lambda seen: (seen[:, 0] > 0).astype(int), env, 8).sees_truth


def test_a_scheduler_needs_no_phases():
    live = Scheduler(agents.WhittlePolicy(ERLANG))
    live.arrive("class 2")
    assert live.choose() == "class 2"
    live.complete("class 2", 20)
    assert live.waiting == {"class 1": 0, "class 2": 0}


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "maskable-ppo", "dqn", "recurrent-ppo", "es"])
def test_every_learner_trains_with_its_defaults(algo, tmp_path):
    steps = 300_000 if algo == "es" else 4_096
    policy = train(ERLANG, tmp_path, algo=algo, steps=steps, checkpoints=1, curve_episodes=8)
    assert 0 < evaluate(policy, episodes=16).regret < 100


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"service_shape": 3}, r"service_shape: got 3\. Accepted: a table such as"),
        ({"service_shape": {"family": "weibull"}}, "service_shape: unknown family 'weibull'"),
        ({"service_shape": erlang(0)}, r"service_shape\.phases: got 0"),
        ({"arrival_shape": erlang(51)}, r"arrival_shape\.phases: got 51.* from 1 to 50"),
        ({"service_shape": by_scv(0.01)}, r"service_shape\.scv: got 0\.01.* from 0\.05"),
        ({"service_shape": HYPEREXPONENTIAL | {"means": [1]}}, "service_shape: means: got 1"),
        ({"service_shape": HYPEREXPONENTIAL | {"chances": [1, 1]}}, "chances: they add up to 2"),
        ({"service_shape": erlang(2), "service_rate": two_rates()}, "needs a known service_rate"),
        ({"arrival_shape": erlang(2), "arrival_rate": 0}, "arrival_shape: it needs an arrival"),
    ],
)
def test_a_bad_shape_gets_one_line_that_names_the_field(keys, message):
    with pytest.raises(InputError, match=rf"^scenario: classes\[1\].*{message}") as caught:
        scenario(0.1, queue(1, 2, known(1)) | keys)
    assert "\n" not in str(caught.value)


def test_all_the_phases_together_have_a_limit():
    with pytest.raises(InputError, match="service_shape: all the phases make up to 10,100"):
        scenario(0.1, *[queue(1, 2, known(1), service_shape=erlang(50))] * 101)


def test_one_phase_is_exponential_and_a_shape_survives_a_file():
    assert not two_classes(erlang(1), by_scv(1)).has_hidden_phases
    assert load_scenario(HARD["a pool"].to_dict()) == HARD["a pool"]


# Slots that do not repeat, and QGym's networks.

SURGE = scenario(0.05, queue([3, 0, 0.5], 1, known(1), holding_cost=1), slot_length=2, cycle=False)


def test_slots_that_do_not_repeat_start_in_the_first_and_stay_in_the_last():
    env = gym.make_vec("BayesQueue-v0", 2_000, scenario=SURGE)
    observations, _ = env.reset(seed=0)
    assert not observations[:, -1].any()
    for _ in range(80):  # These steps last 20 units of time, and nobody is served.
        observations, *_ = env.step(np.zeros(2_000, int))
    assert observations[:, -1] == pytest.approx(1, abs=1e-5)
    queues = observations[:, 0]
    assert within(queues.mean(), standard_error(queues), 2 * 3 + 16 * 0.5)
    live = Scheduler(agents.RandomPolicy(SURGE))
    live.choose(time=1e6)
    assert live.observation[-1] == observations[0, -1]


def test_their_long_run_is_that_of_the_last_slot():
    result = long_run(agents.RandomPolicy(SURGE), duration=2e5)
    assert result.settled
    assert within(result.mean_present, result.mean_present_se, 1)  # ρ / (1 − ρ) at ρ = 0.5.
    closing = scenario(0.1, queue(1, 2, known(1)), servers=[1, 0], slot_length=2, cycle=False)
    with pytest.raises(UnsupportedError, match="no servers in it"):
        long_run(agents.RandomPolicy(closing))
    with pytest.raises(InputError, match="cycle: it needs slot_length"):
        scenario(0.1, queue(1, 2, known(1)), cycle=False)


@pytest.mark.parametrize("stations", range(2, 11))
def test_every_line_has_a_load_of_nine_tenths_at_every_station(stations):
    for routes in (1, 2):
        line = reentrant_line(stations, routes, hyperexponential=routes == 1)
        assert line.num_classes == 3 * stations
        assert line.load == pytest.approx(0.9)
    assert reentrant_line(2).same_problem(load_scenario("reentrant"))


def test_the_hospital_and_the_five_by_five_have_qgyms_sizes():
    hospital = load_scenario("hospital")
    assert (hospital.num_classes, hospital.network.servers.sum()) == (8, 497)
    assert hospital.load == pytest.approx(0.999, abs=5e-4)
    assert load_scenario("five-by-five").actions.sizes.tolist() == [2, 3, 3, 3, 3]
