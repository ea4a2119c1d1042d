"""The column of each feature of an activity. ``ClassFeatures`` describes the features.

Trained networks depend on these numbers, and ``features.BOUNDS`` is in the same order.
"""

# Every scenario has these columns.
IS_WAITING = 0
LOG_QUEUE = 1
REWARD_DEVIATION = 2
REWARD_UNCERTAINTY = 3
LOG_REWARD = 4
LOG_SERVICE_RATE = 5
LOAD = 6

# These columns follow where the queues are not the paper's, or where later columns are present.
FULLNESS = 7
SERVER_SHARE = 8
FREE_SERVERS = 9
IMPATIENCE = 10
LOSS_COST = 11

# These columns resolve extremes. They come on request, with slots, or with unknown service rates.
REWARD_LOG_ODDS = 12
INVERSE_QUEUE = 13
LOG_REWARD_UNCERTAINTY = 14

# These columns follow where any service rate is unknown.
RATE_LOG_ODDS = 15
RATE_UNCERTAINTY = 16
LOG_RATE_UNCERTAINTY = 17

# Each group of neighbours has these columns, which are counted from the group's first.
GROUP_WEIGHT = 0
GROUP_LOG_QUEUE = 1
GROUP_INVERSE_QUEUE = 2
GROUP_REWARD_DEVIATION = 3
GROUP_LOG_REWARD_RATE = 4
GROUP_FULLNESS = 5
GROUP_FREE_SERVERS = 6

# With slots, the clock's columns come last of all. They are counted from the clock's first.
CLOCK_SINE = 0
CLOCK_COSINE = 1
CLOCK_PRESSURE = 2
CLOCK_STAFFING = 3
CLOCK_COUNT = 4
"""The clock has this many columns."""

FEATURES = 7
"""A class has this many features with the paper's queues."""
WITH_SYSTEM = 12
"""A class has this many features with any other queues."""
WITH_DETAIL = 15
"""A class has this many features on request or with slots, without neighbours and the clock."""
WITH_RATES = 18
"""This count takes the place of ``WITH_DETAIL`` where a service rate is unknown."""
