"""The reward families. To add one, write its file and list its class here."""

from bayesqueue_gym.model.families.beta import Beta
from bayesqueue_gym.model.families.exponential import Exponential
from bayesqueue_gym.model.families.family import Family
from bayesqueue_gym.model.families.known import Known
from bayesqueue_gym.model.families.lognormal import Lognormal
from bayesqueue_gym.model.families.poisson import Poisson
from bayesqueue_gym.model.families.two_point import TwoPoint

FAMILIES: dict[str, type[Family]] = {
    "two_point": TwoPoint,
    "known": Known,
    "beta": Beta,
    "poisson": Poisson,
    "exponential": Exponential,
    "lognormal": Lognormal,
}
