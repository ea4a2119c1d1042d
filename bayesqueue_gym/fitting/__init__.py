"""From a log to a scenario. Read in this order:

log_fit         ``fit``, which takes a ``request``
sources         what kind of ``table`` the log is, out of its ``archives``: text, or a frame
reading         its text as columns of ``numbers`` and ``moments``. No row is judged yet
customers       which rows count, and why the others do not, after ``merging`` by an id
cautions        what could make a rate wrong, although every value was read
rates           the three rates, their ``profile`` by the hour, and ``rewards``
checks          where the model's distributions do not fit, and the waits of its ``prediction``
agreement       the figures that are known in two ways, held against each other
advice          the flags that are tried, and then suggested
variability     what it does to the waits that service times are not exponential
result          ``Fit``, with its ``scenario_file`` and its ``report``
"""
