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
SHIFTS = [(8, 0, 0), (11, 1.6, 5), (13, 1.2, 3), (17, 0.8, 3), (19, 0.4, 2), (24, 0, 1)]
"""A working day: the hour at which each shift ends, its share of those arrivals, and its desks."""


class ArrivalsByInterval(ciw.dists.PoissonIntervals):
    """For one simulation. Ciw copies its own class, which fails from Python 3.14 on."""

    def __deepcopy__(self, memo):
        return self


def simulate(minutes, seed=0, shifts=None):
    """A row for each customer, served in the order of arrival. Times are in minutes.

    Without ``shifts``, the clinic is always open and equally busy.
    """

    def times(kind):
        return {
            name: [ciw.dists.Exponential(class_rates[kind])]
            for name, class_rates in CLASSES.items()
        }

    ciw.seed(seed)
    arrivals, servers = times("arrival"), SERVERS
    if shifts:
        hours, shares, desks = zip(*shifts, strict=True)
        ends = [60 * hour for hour in hours]
        servers = ciw.Schedule(list(desks), ends)
        for name, class_rates in CLASSES.items():
            rates = [class_rates["arrival"] * share for share in shares]
            arrivals[name] = [ArrivalsByInterval(rates, ends, minutes)]
    network = ciw.create_network(
        arrival_distributions=arrivals,
        service_distributions=times("service"),
        reneging_time_distributions=times("abandonment"),
        number_of_servers=[servers],
    )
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
    write(sys.argv[1], list(simulate(28 * 24 * 60, shifts=SHIFTS)))
