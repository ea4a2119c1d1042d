"""A simulation in Ciw whose servers ask a ``Scheduler`` whom to take, as a real system would.

    python examples/ciw_client.py [EPISODES]

ranks the policies on ``call-centre``, with exponential and with lognormal service times.
"""

import math
import random
import sys

import ciw
import numpy as np

from bayesqueue_gym import Scheduler, agents, evaluate, load_scenario
from bayesqueue_gym.model.reference import Luck

BANK_SPREAD = 1.26
"""The deviation of the logarithm of a service time in the bank's log; see docs/logs.md."""


class Desk(ciw.Node):
    """Reports each event to ``simulation.scheduler``, and starts whom it chooses."""

    def accept(self, next_individual, completed=False):
        if self.simulation.scheduler.arrive(next_individual.customer_class):
            super().accept(next_individual)
            self.fill_servers()
        else:  # Its patience is drawn all the same, so that later customers keep theirs.
            self.get_reneging_date(next_individual)

    def release(self, next_individual, next_node, reroute=False):
        name = next_individual.customer_class
        self.simulation.scheduler.complete(name, self.simulation.pay(name))
        super().release(next_individual, next_node)
        self.fill_servers()

    def write_reneging_record(self, individual):
        self.simulation.scheduler.abandon(individual.customer_class)
        super().write_reneging_record(individual)

    def renege(self):
        super().renege()
        self.fill_servers()

    def fill_servers(self):
        """Ciw offers one server at an event, but those that were held back may be wanted too."""
        for server in self.servers:
            if not server.busy:
                self.begin_service_if_possible_release(None, server)
                if not server.busy:
                    return

    def choose_next_customer(self):
        if (name := self.simulation.scheduler.choose()) is None:
            return None
        self.simulation.scheduler.start(name)
        return next(x for x in self.individuals[0] if x.customer_class == name and not x.server)


class Draws(ciw.dists.Distribution):
    """Times of a given mean, from a stream of their own, so that policies meet the same luck."""

    def __init__(self, rate, seed, spread=None):
        self.rate, self.random, self.spread = rate, random.Random(seed), spread

    def sample(self, t=None, ind=None):
        if not self.rate:
            return math.inf
        if self.spread is None:
            return self.random.expovariate(self.rate)
        return self.random.lognormvariate(-(self.spread**2) / 2, self.spread) / self.rate


def episode_value(policy, scenario, seed, spread=None):
    """One episode's discounted reward, for a scenario without preemption or costs.

    A completion is credited with its true mean reward, which has the same mean and less noise.
    The episode is cut where the discount falls to 0.001.
    """
    classes = dict(zip(scenario.class_names, scenario.classes, strict=True))

    def times(kind, spread=None):
        return {
            n: [Draws(getattr(c, kind), f"{seed} {n} {kind}", spread)] for n, c in classes.items()
        }

    network = ciw.create_network(
        arrival_distributions=times("arrival_rate"),
        service_distributions=times("service_rate", spread),
        reneging_time_distributions=times("abandonment_rate"),
        number_of_servers=[scenario.servers],
    )
    ciw.seed(seed)
    simulation = ciw.Simulation(network, node_class=Desk)
    luck = {name: Luck(random.Random(f"{seed} {name}").getrandbits(50)) for name in classes}
    priors = {name: c.reward.model_dump() for name, c in classes.items()}
    truths = {name: luck[name].truth(0, priors[name]) for name in classes}
    earned = []

    def pay(name):
        weight = math.exp(-scenario.discount_rate * simulation.current_time)
        earned.append(weight * classes[name].reward.true_mean_at(truths[name]))
        return luck[name].reward(0, priors[name], truths[name])

    simulation.scheduler, simulation.pay = Scheduler(policy, scenario, seed=seed), pay
    simulation.simulate_until_max_time(math.log(1000) / scenario.discount_rate)
    return sum(earned)


def main(episodes):
    scenario = load_scenario("call-centre")
    policies = {
        "optimum": agents.ExactDPPolicy(scenario),
        "pretrained ppo": agents.pretrained(scenario),
        "qmdp": agents.QMDPPolicy(scenario),
        "whittle": agents.WhittlePolicy(scenario),
        "thompson": agents.ThompsonPolicy(scenario),
        "short first": agents.PriorityPolicy(scenario, (2, 1)),
    }
    print("| policy | `evaluate` | Ciw, exponential | behind | Ciw, lognormal | behind |")
    print("|---|--:|--:|--:|--:|--:|")
    first = {}
    for name, policy in policies.items():
        cells = [name, f"{evaluate(policy, scenario, 2000, sharpen=True).value:.2f}"]
        for spread in (None, BANK_SPREAD):
            values = np.array([episode_value(policy, scenario, n, spread) for n in range(episodes)])
            for sample in (values, first.setdefault(spread, values) - values):
                cells.append(
                    f"{sample.mean():.1f} ± {1.96 * sample.std(ddof=1) / episodes**0.5:.1f}"
                )
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
