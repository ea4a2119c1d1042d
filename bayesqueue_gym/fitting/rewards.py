"""A reward family and a prior for each class.

The prior starts from what the classes of one family have in common: their mean, held as firmly as
the differences between them warrant. Then it learns a share of the class's own rewards by Bayes'
rule. At a share of 1 it knows all that the log shows.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from bayesqueue_gym.errors import InputError
from bayesqueue_gym.fitting.customers import Customers
from bayesqueue_gym.fitting.numbers import Floats
from bayesqueue_gym.fitting.request import Request
from bayesqueue_gym.model.families.poisson import LARGEST_MEAN

_FEW = 30
"""A class with fewer rewards than this takes its family and its noise from the other classes."""
_SAMPLE = 20_000
"""The families are compared on at most this many rewards."""
_MANY_ZEROS = 0.05
"""A family is refused if the share of zeros exceeds what it predicts by this, beyond chance."""
_CHANCE_ZEROS = 1.5
"""This over the root of the count is at least three standard errors of the share of zeros."""
_LARGEST_ROUNDED_MEAN = 1e6
"""From this mean on, a density stands in for the chance of rounding to a whole number."""
_POISSON_HEADROOM = 10
"""Rewards may be Poisson only if their mean is this many times below that family's limit."""
_FEWEST_PEERS = 3
"""With fewer classes than this in a family, their common prior is the weakest."""
_TINY = 1e-300
"""This keeps a divisor, or the argument of a logarithm, above 0."""
_WEAKEST, _FIRMEST = 2.0, 1_000.0
"""The common prior is worth at least and at most this many rewards."""
_LEAST_SHAPE = 0.01
_LEAST_NOISE = 1e-4
_LEAST_VARIANCE = 1e-9


class Reward(NamedTuple):
    table: dict[str, Any]
    """This is the reward's table, as a scenario file has it."""
    reason: str
    log_mean: float | None = None


class _Choice(NamedTuple):
    family: str
    reason: str
    levels: tuple[float, float] | None = None
    """These are a ``beta`` reward's low and high. None takes 0 and the mean positive reward."""


def fit_rewards(classes: Sequence[Customers], request: Request) -> list[Reward]:
    if not request.reward:
        reason = "no reward column was given, so each customer pays 1"
        return [Reward({"family": "known", "mean": 1.0}, reason)] * len(classes)
    sample = np.sort(np.concatenate([_thinned(c.rewards) for c in classes]))
    if not len(sample):
        raise InputError(f"--reward: no served customer has a value in {request.reward!r}.")
    if request.success and not sample.any():
        raise InputError(f"--success: no row of {request.reward!r} has {request.success[0]!r}.")
    common = _choose(sample, request.family)
    all_two_valued = common.levels and all(_within(c.rewards, common.levels) for c in classes)
    choices = []
    for c in classes:
        if len(c.rewards) >= _FEW and not all_two_valued:
            choices.append(_choose(c.rewards, request.family))
        elif all_two_valued or len(classes) == 1:
            choices.append(common)
        else:
            reason = f"with under {_FEW} rewards it follows the whole log, where {common.reason}"
            choices.append(common._replace(reason=reason))
    fitted = []
    for c, choice in zip(classes, choices, strict=True):
        peers = [
            peer.rewards
            for peer, peer_choice in zip(classes, choices, strict=True)
            if (peer_choice.family, peer_choice.levels) == (choice.family, choice.levels)
        ]
        peers = [rewards for rewards in peers if len(rewards)] or [sample]
        table = _prior(choice, c.rewards, peers, request.prior_share)
        fitted.append(
            Reward(table, choice.reason, float(c.rewards.mean()) if len(c.rewards) else None)
        )
    return fitted


def _thinned(rewards: Floats) -> Floats:
    """Take a sample that is evenly spaced among the sorted rewards, and has both ends."""
    return rewards.take(np.linspace(0, len(rewards) - 1, min(len(rewards), _SAMPLE)).astype(int))


def _within(rewards: Floats, levels: tuple[float, float]) -> bool:
    return bool(np.all((rewards == levels[0]) | (rewards == levels[1])))


def _choose(rewards: Floats, asked: str | None) -> _Choice:
    """Choose a family for the rewards, which must be sorted."""
    low, high = float(rewards[0]), float(rewards[-1])
    levels = low, high
    zeros = float(np.mean(rewards == 0))
    two_valued = low < high and _within(rewards, levels)
    if asked == "known" or high == 0 or (asked is None and low == high):
        return _Choice(
            "known", "it was asked for" if asked == "known" else "every reward is the same"
        )
    if two_valued and asked in (None, "beta"):
        return _Choice("beta", f"every reward is {low:g} or {high:g}", levels)
    scores = _scores(_thinned(rewards), bool(np.all(rewards == np.floor(rewards))))
    if asked in scores:
        return _Choice(asked, "it was asked for")
    if asked not in (None, "beta"):
        needs = {
            "poisson": "whole numbers, with a mean below 100,000",
            "lognormal": "above 0, and not all the same",
        }
        raise InputError(f"--family: {asked} needs rewards that are {needs[asked]}.")
    best, *others = sorted(scores, key=scores.__getitem__)
    # These are the chances of a 0. An exponential amount is rounded to 0 if it is below a half.
    expected = {"poisson": np.exp(-rewards.mean()), "exponential": -np.expm1(-0.5 / rewards.mean())}
    foreseen = expected.get(best, 0.0) if "poisson" in scores else 0.0
    if asked == "beta" or zeros > foreseen + _MANY_ZEROS + _CHANCE_ZEROS / np.sqrt(len(rewards)):
        return _Choice(
            "beta",
            f"{zeros:.0%} of the rewards are 0, which no family with varied amounts allows; so any "
            "other reward counts as their mean, which keeps the mean and leaves out their spread",
        )
    if not others:
        return _Choice(
            best, "the rewards are amounts and some are 0, which only this family allows"
        )
    margins = " and ".join(f"{name} by {scores[name] - scores[best]:,.0f}" for name in others)
    return _Choice(best, f"in Akaike's criterion it beats {margins}")


def _scores(rewards: Floats, whole: bool) -> dict[str, float]:
    """Return Akaike's criterion of each family that allows these rewards. Less is better.

    A whole number stands for the amounts that round to it, so that all families give probabilities.
    """
    mean = float(rewards.mean())
    candidates: dict[str, tuple[Any, int]] = {"exponential": (stats.expon(scale=mean), 1)}
    if 0 < rewards[0] < rewards[-1]:
        logs = np.log(rewards)
        candidates["lognormal"] = stats.lognorm(logs.std(), scale=np.exp(logs.mean())), 2
    scores = {}
    for name, (law, parameters) in candidates.items():
        fit = law.logpdf(rewards)
        if whole and mean < _LARGEST_ROUNDED_MEAN:
            fit = np.log(np.maximum(law.sf(rewards - 0.5) - law.sf(rewards + 0.5), _TINY))
        scores[name] = float(2 * parameters - 2 * fit.sum())
    if whole and mean < LARGEST_MEAN / _POISSON_HEADROOM:
        scores["poisson"] = float(2 - 2 * stats.poisson.logpmf(rewards, mean).sum())
    return scores


def _prior(choice: _Choice, observed: Floats, peers: list[Floats], share: float) -> dict[str, Any]:
    """Return a class's prior: what its peers have in common, updated by a share of its rewards."""
    family = choice.family
    if family == "known":
        return {"family": family, "mean": float(np.mean(observed if len(observed) else peers[0]))}

    def statistics(rewards: Floats) -> Floats:
        if family == "beta":
            threshold = choice.levels[0] if choice.levels else 0
            return np.asarray(rewards > threshold, float)
        return np.log(rewards) if family == "lognormal" else rewards

    counts, means, spreads = np.transpose(
        [(len(s), s.mean(), s.var()) for s in map(statistics, peers)]
    )
    centre = float(means.mean())
    noise = float(np.average(spreads, weights=counts))
    between = means.var(ddof=1) - np.mean(noise / counts) if len(peers) >= _FEWEST_PEERS else np.inf
    firmness = float(np.clip(noise / max(between, _TINY + noise / _FIRMEST), _WEAKEST, _FIRMEST))
    weight = firmness + share * len(observed)
    total = firmness * centre + share * float(statistics(observed).sum())
    if family == "beta":
        paying = (
            observed[observed > 0] if observed.any() else np.concatenate([p[p > 0] for p in peers])
        )
        low, high = choice.levels or (0.0, float(paying.mean()))
        alpha = max(total, _LEAST_SHAPE)
        beta = max(weight - total, _LEAST_SHAPE)
        table = {"family": family, "high": high, "low": low, "alpha": alpha, "beta": beta}
        return table if choice.levels else table | {"varied": True}
    if family == "poisson":
        return {"family": family, "shape": max(total, _LEAST_SHAPE), "rate": weight}
    if family == "exponential":
        return {"family": family, "shape": 1 + weight, "rate": total}
    if len(observed) >= _FEW:
        noise = float(statistics(observed).var(ddof=1))
    noise = max(noise, _LEAST_NOISE)
    variance = max(noise / weight, _LEAST_VARIANCE)
    return {"family": family, "mean": total / weight, "variance": variance, "noise_variance": noise}
