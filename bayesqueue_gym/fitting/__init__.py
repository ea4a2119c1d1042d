"""From a log to a scenario. Read in this order:

log_fit         ``fit``, which takes a ``request``
table           the file, as chunks of text
numbers         its columns of numbers and durations, and ``moments``, those of dates and times
reading         which rows count, and why the others do not; it gives the ``customers``
rates           the three rates, and ``rewards``, a family and a prior
checks          where the model does not fit
result          ``Fit``, with its ``scenario_file`` and its ``report``
"""
