"""Whether each kind of published speed has been kept: the same work here and under the release.

Each side is a process that stays alive, so that the two can take turns with warm caches.
"""

import contextlib
import subprocess
import sys
from pathlib import Path

from benchmarks.release import RELEASE, ROOT, released_tree
from benchmarks.timing import race

LEAST_RATIO = 0.8

WORKER = """
import sys, tempfile, warnings
import gymnasium, numpy
import bayesqueue_gym as bq
from bayesqueue_gym import agents
from bayesqueue_gym.train import train

warnings.simplefilter("ignore")


def stepping(preset, count=None, steps=200):
    made = {"id": "BayesQueue-v0", "scenario": preset}
    env = gymnasium.make_vec(num_envs=count, **made) if count else gymnasium.make(**made)
    actions = [env.action_space.sample() for _ in range(8)]

    def work():
        env.reset(seed=0)
        for t in range(steps):
            env.step(actions[t % 8])

    return work


def predicting(policy):
    seen = numpy.float32(policy.scenario.first_observation)
    return lambda: [policy.predict(seen) for _ in range(20_000)]


def evaluating(policy, episodes):
    return lambda: bq.evaluate(policy, episodes=episodes)


def running_long(policy):
    return lambda: bq.long_run(policy, duration=2e6, warm_up=100)


def training(preset, algo, steps):
    def work():
        with tempfile.TemporaryDirectory() as folder:
            train(preset, folder, algo=algo, steps=steps, checkpoints=1, curve_episodes=2)

    return work


def solving(preset, solver):
    rounds = iter(range(1, 100))

    def work():  # Each round has a slightly different problem, so that nothing is cached.
        data = bq.load_scenario(preset).to_dict()
        data["discount_rate"] *= 1 + 1e-6 * next(rounds)
        solver(bq.load_scenario(data))

    return work


def first_whittle(scenario):
    bq.evaluate(agents.WhittlePolicy(scenario), episodes=500)


made = {}
for line in sys.stdin:
    if line not in made:
        made[line] = eval(line)
    made[line]()
    print(flush=True)
"""

WORK = {
    "single step, paper": "stepping('paper', steps=20_000)",
    "single step, many-classes": "stepping('many-classes', steps=20_000)",
    "single step, criss-cross": "stepping('criss-cross', steps=20_000)",
    **{
        f"vector step, 4,096 envs, {preset}": f"stepping('{preset}', 4096)"
        for preset in ("paper", "poisson", "many-classes", "call-centre", "queueing-bandit")
    },
    "vector step, 64 envs, paper": "stepping('paper', 64, 10_000)",
    "predict of Whittle, paper": "predicting(agents.WhittlePolicy('paper'))",
    "evaluate of Whittle, paper": "evaluating(agents.WhittlePolicy('paper'), 2048)",
    "evaluate of Whittle, call-centre": "evaluating(agents.WhittlePolicy('call-centre'), 4096)",
    "evaluate of a network, paper-fast": "evaluating(agents.pretrained('paper-fast'), 2048)",
    "long_run, reentrant": "running_long(agents.MaxWeightPolicy('reentrant'))",
    "first Whittle evaluation, beta": "solving('beta', first_whittle)",
    "the clairvoyant's tables, n-model": "solving('n-model', bq.clairvoyant_value)",
    "the optimum, impatient": "solving('impatient', agents.ExactDPPolicy)",
    "training ppo, impatient": "training('impatient', 'ppo', 65_536)",
    "training es, impatient": "training('impatient', 'es', 4_000_000)",
    "training es, branches": "training('branches', 'es', 1_000_000)",
}


@contextlib.contextmanager
def worker_in(tree: Path):
    """Yield a function that has a process in this tree do one round of some work."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WORKER], cwd=tree, **pipes) as process:

        def do(code):
            print(code, file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise RuntimeError(f"{code} failed in {tree}.")

        yield do


def races():
    with released_tree(RELEASE) as tree, worker_in(ROOT) as ours, worker_in(tree) as theirs:
        for work, code in WORK.items():
            yield race(work, lambda c=code: ours(c), RELEASE, lambda c=code: theirs(c), LEAST_RATIO)
