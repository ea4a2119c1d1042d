"""``benchmark``: one score for an agent, on a frozen suite of tasks.

suites    the tasks
agents    what may be passed as the agent
running   turns an agent into the cells of a sweep, and their outcomes into a report
scores    the interquartile mean, its interval, and the chance of an improvement
report    the result, beside the rows that ship in ``rows/``
"""
