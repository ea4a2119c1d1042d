"""``benchmark``: one score for an agent, on a frozen suite of tasks.

A *task* is one scenario, a *suite* is a list of tasks, and a *run* is one seed on one task. A run's
*score* is the optimal policy's regret divided by its own. A *sweep* is the job runner in
``experiments.sweeps``. Its unit of work is a *cell*, whose result is an *outcome*.

suites    the tasks
agents    what may be passed as the agent
running   turns an agent into the cells of a sweep, and their outcomes into a report
scores    the interquartile mean, its interval, and the chance of an improvement
report    the result, beside the rows that ship in ``rows/``
"""
