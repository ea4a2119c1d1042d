"""The re-entrant lines of Dai and Gluzman (2022), in the forms that QGym has.

QGym is by Chen, Li, Che, Peng, Dong and Namkoong (2024).
"""

from typing import TYPE_CHECKING, Any

from bayesqueue_gym.errors import check_flag, check_integer

if TYPE_CHECKING:
    from bayesqueue_gym.model.scenario import Scenario

_MEAN_TIMES = ((8, 2, 4), (6, 7, 1))
"""The three classes of the first station, and of every other one, have the first of these."""
_ARRIVAL_RATE = 9 / 140
_DISCOUNT_RATE = 0.0005
_VARIABLE = {"family": "hyperexponential", "chances": [0.5, 0.5], "means": [1.8, 0.2]}
_MOST_STATIONS = 100


def reentrant_line(stations: int, routes: int = 2, hyperexponential: bool = False) -> "Scenario":
    """A line of stations that customers pass through three times in all, at a load of 0.9.

    Each station serves three classes, and each class moves on to the same place at the next
    station. After the last station, the first class starts again as the second. Every customer
    costs 1 for each unit of time. With two stations and two routes, this is the preset
    ``reentrant``.

    Args:
        stations: The length of the line. QGym has 2 to 10.
        routes: With 2, the third class has arrivals of its own. With 1, it is fed by the second.
        hyperexponential: Whether a service has 1.8 or 0.2 times its mean, with equal chances.
    """
    from bayesqueue_gym.model.loading import load_scenario

    stations = check_integer("stations", stations, 2, _MOST_STATIONS)
    routes = check_integer("routes", routes, 1, 2)
    hyperexponential = check_flag("hyperexponential", hyperexponential)
    count = 3 * stations
    arriving = (1, 3) if routes == 2 else (1,)
    next_class = {k: k + 3 for k in range(1, count - 2)} | {count - 2: 2}
    if routes == 1:
        next_class[count - 1] = 3

    def activity(k: int) -> dict[str, Any]:
        station, place = divmod(k - 1, 3)
        return {
            "class": f"c{k}",
            "station": f"s{station + 1}",
            "service_rate": 1 / _MEAN_TIMES[station % 2][place],
            "service_shape": _VARIABLE if hyperexponential else None,
            "then": {f"c{next_class[k]}": 1} if k in next_class else {},
        }

    def customers(k: int) -> dict[str, Any]:
        arrival_rate = _ARRIVAL_RATE if k in arriving else 0
        return {"name": f"c{k}", "arrival_rate": arrival_rate, "holding_cost": 1}

    suffix = "-one-route" * (routes == 1) + "-hyperexponential" * hyperexponential
    return load_scenario(
        {
            "name": f"reentrant-{stations}{suffix}",
            "discount_rate": _DISCOUNT_RATE,
            "stations": [{"name": f"s{s + 1}"} for s in range(stations)],
            "classes": [customers(k + 1) for k in range(count)],
            "activities": [activity(k + 1) for k in range(count)],
        }
    )
