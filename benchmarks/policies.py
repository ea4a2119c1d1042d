"""Whittle and a trained network, against the same calls in the release."""

import statistics
from collections.abc import Iterator

from benchmarks.release import RELEASE, ROOT, last_number, released_tree
from benchmarks.timing import Race

TIMED = """
import statistics, tempfile, timeit, numpy as np
from bayesqueue_gym import agents, evaluate, train
folder = tempfile.TemporaryDirectory()
{}
work()
print(statistics.median(timeit.repeat(work, number={calls}, repeat=3)) / {calls})
"""

EVALUATE = 'policy = {}; work = lambda: evaluate(policy, "{}", {})'
PREDICT = "policy = {}; seen = np.float32({}); work = lambda: policy.predict(seen)"
TRAIN = 'train.train("{}", folder.name, algo="ppo", network="shared", steps=20_000)'

WORK = {
    "evaluate of Whittle, many-classes": (
        EVALUATE.format('agents.WhittlePolicy("many-classes")', "many-classes", 10_000),
        1,
        5,
    ),
    "predict of Whittle, one observation": (
        PREDICT.format('agents.WhittlePolicy("paper")', [3, 2, 0.5, 0.4]),
        10_000,
        8,
    ),
    "predict of Whittle, one observation, many-classes": (
        PREDICT.format('agents.WhittlePolicy("many-classes")', [3] * 10 + [0.4] * 10),
        10_000,
        None,
    ),
    "evaluate of a run's network, paper-fast": (
        EVALUATE.format(TRAIN.format("paper-fast"), "paper-fast", 4096),
        1,
        4,
    ),
    "evaluate of a run's network, many-classes": (
        EVALUATE.format(TRAIN.format("many-classes"), "many-classes", 1024),
        1,
        None,
    ),
}
"""The code, how many calls to time at once, and the target."""


def races() -> Iterator[Race]:
    with released_tree() as released:
        for work, (code, calls, target) in WORK.items():
            timed = TIMED.format(code, calls=calls)
            rounds = [[last_number(tree, timed) for tree in (ROOT, released)] for _ in range(3)]
            shown = [f"{statistics.median(own):.3g} s" for own in zip(*rounds, strict=True)]
            ratio = statistics.median(theirs / ours for ours, theirs in rounds)
            yield Race(work, RELEASE, *shown, ratio, target)
