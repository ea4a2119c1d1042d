"""Writes a made-up log of a clinic's front desk, by a simulation in Ciw.

python examples/clinic_log.py clinic.csv
"""

import csv
import datetime
import random
import sys

import ciw

CLASSES = {
    "walk-in": {"arrival": 0.20, "service": 0.125, "abandonment": 0.05, "pays": 0.55},
    "phone": {"arrival": 0.35, "service": 0.33, "abandonment": 0.40, "pays": 0.25},
    "referral": {"arrival": 0.05, "service": 0.08, "abandonment": 0.02, "pays": 0.80},
}
"""Rates are per minute. A customer who pays brings 20."""
SERVERS = 3


def simulate(minutes, seed=0):
    """A row for each customer, served in the order of arrival. Times are in minutes."""

    def times(kind):
        return {name: [ciw.dists.Exponential(own[kind])] for name, own in CLASSES.items()}

    network = ciw.create_network(
        arrival_distributions=times("arrival"),
        service_distributions=times("service"),
        reneging_time_distributions=times("abandonment"),
        number_of_servers=[SERVERS],
    )
    ciw.seed(seed)
    simulation, luck = ciw.Simulation(network), random.Random(seed)
    simulation.simulate_until_max_time(minutes)
    for record in sorted(simulation.get_all_records(), key=lambda record: record.arrival_date):
        served = record.record_type == "service"
        arrived = datetime.datetime(2025, 3, 13) + datetime.timedelta(minutes=record.arrival_date)
        pays = luck.random() < CLASSES[record.customer_class]["pays"]
        yield {
            "kind": record.customer_class,
            "arrived": f"{arrived:%Y-%m-%d %H:%M:%S}",
            "waited": round(record.waiting_time, 4),
            "took": round(record.service_time, 4) if served else "",
            "outcome": "seen" if served else "left",
            "fee": 20 * pays if served else "",
        }


def write(path, rows):
    with open(path, "w", newline="", encoding="utf-8") as file:  # noqa: PTH123
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


if __name__ == "__main__":
    write(sys.argv[1], list(simulate(14 * 24 * 60)))
