"""Slow, plain solutions of the index recursion that share no code with the product.

Each solves W(q, χ) = max(0, [μ r̄ − w + μ E W(q−1, χ′) + λ W(q+1, χ)] / (γ + λ + μ)) on every
queue length and every belief of a lattice, and finds the w that zeroes the bracket at the start.
"""

import numba
import numpy as np
from scipy import optimize, special, stats


@numba.njit(cache=True)
def _sweep_queues(gain, after, arrival, service, discount):
    """The bracket, by queue and belief, given each belief's gain and E W after a completion."""
    bracket = np.zeros_like(after)
    top = len(after) - 1
    bracket[top] = (gain + service * after[top - 1]) / (discount + service)
    for q in range(top - 1, 0, -1):
        more = arrival * np.maximum(bracket[q + 1], 0.0)
        bracket[q] = (gain + service * after[q - 1] + more) / (discount + arrival + service)
    return bracket


def lattice_index(means, expect, rates, queue, depth, cap):
    """`means(t)` lists the mean rewards after t samples; `expect(t, W)` averages stage t + 1."""
    arrival, service, discount = rates
    total = arrival + service + discount
    z = 2 * service / (total + np.sqrt(total**2 - 4 * arrival * service))
    busy = (1 - z ** np.arange(cap + 1)[:, None]) / discount

    def bracket_at_start(w):
        bracket = busy * (service * means(depth) - w)
        for t in reversed(range(depth)):
            after = np.ascontiguousarray(expect(t, np.maximum(bracket, 0)))
            bracket = _sweep_queues(service * means(t) - w, after, arrival, service, discount)
        return bracket[min(queue, cap), 0]

    low = service * means(0)[0]
    if bracket_at_start(low) <= 0:
        return low
    high = 1.3 * low
    while bracket_at_start(high) > 0:
        high *= 2
    return optimize.brentq(bracket_at_start, low, high, rtol=1e-7, xtol=1e-300)


def high_low_index(chance, high, low, rates, queue, depth, cap):
    """`chance(t, s)` is the predictive chance of `high` after s highs in t samples."""
    chances = [chance(t, np.arange(t + 1)) for t in range(depth + 1)]
    return lattice_index(
        lambda t: low + (high - low) * chances[t],
        lambda t, w: w[:, :-1] + chances[t] * (w[:, 1:] - w[:, :-1]),
        rates,
        queue,
        depth,
        cap,
    )


def beta_index(alpha, beta, high, low, *rest):
    return high_low_index(lambda t, s: (alpha + s) / (alpha + beta + t), high, low, *rest)


def two_point_index(chi, p_good, p_bad, high, low, *rest):
    def chance(t, s):
        good = np.log(chi) + stats.binom.logpmf(s, t, p_good)
        bad = np.log1p(-chi) + stats.binom.logpmf(s, t, p_bad)
        with np.errstate(invalid="ignore"):  # Histories that cannot happen give NaN.
            return p_bad + (p_good - p_bad) * np.nan_to_num(np.exp(good - np.logaddexp(good, bad)))

    return high_low_index(chance, high, low, *rest)


def poisson_index(shape, rate, largest_total, rates, queue, depth, cap):
    totals = np.arange(largest_total + 1)
    moves = []
    for t in range(depth):
        move = stats.nbinom.pmf(
            totals[:, None] - totals, shape + totals, (rate + t) / (rate + t + 1)
        )
        move[-1] += 1 - move.sum(axis=0)
        moves.append(move)
    return lattice_index(
        lambda t: (shape + totals) / (rate + t), lambda t, w: w @ moves[t], rates, queue, depth, cap
    )


def scale_index(mean, growth, rates, queue, depth, cap, points=1500, reach=(-4.0, 9.0)):
    """For continuous rewards, on a fine grid of means with linear interpolation between them.

    `growth(t)` is the distribution of the factor that sample t + 1 puts on the mean, and that
    distribution weighted by the factor. The two give each cell's exact mass and first moment.
    """
    logs = np.sinh(np.linspace(*np.arcsinh(np.array(reach) * 5), points)) / 5
    grid = mean * np.exp(logs)
    moves = []
    for t in range(depth):
        start = grid if t else np.array([mean])
        plain, weighted = growth(t)
        edges = np.concatenate([[0], grid[1:-1], [np.inf]])[:, None] / start
        mass, moment = np.diff(plain(edges), axis=0), np.diff(weighted(edges), axis=0) * start
        upper = (moment - grid[:-1, None] * mass) / np.diff(grid)[:, None]
        move = np.zeros((points, len(start)))
        move[:-1] += mass - upper
        move[1:] += upper
        moves.append(move)
    return lattice_index(
        lambda t: grid if t else np.array([mean]),
        lambda t, w: w @ moves[t],
        rates,
        queue,
        depth,
        cap,
    )


def exponential_index(shape, rate, *rest, **grid):
    def growth(t):
        a = shape + t  # The factor is Pareto(a), scaled to mean 1.
        return [
            lambda x, power=power: 1 - np.maximum(x * a / (a - 1), 1) ** -power
            for power in (a, a - 1)
        ]

    return scale_index(rate / (shape - 1), growth, *rest, **grid)


def lognormal_index(mean, variance, noise, *rest, **grid):
    def growth(t):
        learned = 1 / (1 / variance + t / noise) - 1 / (1 / variance + (t + 1) / noise)
        return [
            stats.lognorm(np.sqrt(learned), scale=np.exp(sign * learned / 2)).cdf
            for sign in (-1, 1)
        ]

    return scale_index(np.exp(mean + (variance + noise) / 2), growth, *rest, **grid)


@numba.njit(cache=True)
def _gain_of_serving(charge, success, high, pays, rates, costs, queue, cap):
    """Value iteration for a class with attempts, at each count of attempts, successes and highs.

    `success[t, s, h]` is the chance that the next attempt succeeds, and `high[t, s, h]` that it
    then pays `pays[1]`. The last axis has length 1 where rewards teach nothing.
    """
    (arrival, attempt, abandonment, discount), (holding, loss) = rates, costs
    depth, _, width = high.shape
    later, now = np.zeros((2, depth + 1, width + 1, cap + 1))
    gain = 0.0
    for t in range(depth - 1, -1, -1):
        for s in range(t + 1):
            for h in range(min(s + 1, width)):
                p, up, v = success[t, s, h], high[t, s, h], now[s, h]
                v[:] = later[s, h]
                after = up * later[s + 1, h + (width > 1)] + (1 - up) * later[s + 1, h]
                earned = attempt * p * (pays[0] + up * (pays[1] - pays[0])) - charge
                change = 1.0
                while change > 1e-9:
                    change = 0.0
                    for q in range(cap, -1, -1):
                        flow = arrival * (v[q + 1] if q < cap else v[q] - loss) - holding * q
                        leaving, out = abandonment * (v[q - 1] - loss), discount + arrival
                        best = (flow + q * leaving) / (out + q * abandonment)
                        if q:
                            flow += earned + (q - 1) * leaving
                            flow += attempt * (p * after[q - 1] + (1 - p) * later[s, h, q])
                            served = flow / (out + (q - 1) * abandonment + attempt)
                            gain = served - best if q == queue else gain
                            best = max(best, served)
                        change, v[q] = max(change, abs(best - v[q])), best
        later, now = now, later
    return gain


def attempts_index(table, discount, queue, depth, cap):
    """The charge at which serving ties with waiting, for a class's table with an unknown rate."""
    rate, reward = table["service_rate"], table["reward"]
    width = 1 if reward["family"] == "known" else depth
    t, s, h = np.ogrid[:depth, :depth, :width]

    def odds(prior, count, hits, good, bad):
        logs = [special.xlogy(hits, p) + special.xlog1py(count - hits, -p) for p in (good, bad)]
        return special.logit(prior) + np.nan_to_num(logs[0] - logs[1])

    pays, high, of_reward = (reward.get("mean", 0.0),) * 2, 0.0, 0.0
    with np.errstate(invalid="ignore"):
        if width > 1:
            pays, good, bad = (reward["low"], reward["high"]), reward["p_good"], reward["p_bad"]
            of_reward = odds(reward["prior"], s, h, good, bad)
        if rate["family"] == "beta":
            success = (rate["alpha"] + s) / (rate["alpha"] + rate["beta"] + t)
        else:
            fast, slow = (rate[key] / rate["attempt_rate"] for key in ("fast", "slow"))
            of_rate = odds(rate["prior"], t, s, fast, slow)
            if "factor" in rate:
                of_rate = of_rate + of_reward - special.logit(rate["prior"])
                of_reward = of_rate + np.log(fast / slow)
            success = slow + (fast - slow) * special.expit(of_rate)
    if width > 1:
        high = bad + (good - bad) * special.expit(of_reward)
    chances = [np.broadcast_to(x, (depth, depth, width)).copy() for x in (success, high)]
    rates = table["arrival_rate"], rate["attempt_rate"], table.get("abandonment_rate", 0), discount
    costs = table.get("holding_cost", 0), table.get("loss_cost", 0)
    numbers = [tuple(map(float, group)) for group in (pays, rates, costs)]
    return optimize.brentq(
        lambda charge: _gain_of_serving(charge, *chances, *numbers, queue, cap), 0, 500, rtol=1e-5
    )
