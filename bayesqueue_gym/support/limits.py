"""The largest inputs accepted. Each lies well above real use; docs/limits.md lists them."""

from bayesqueue_gym.errors import TooLargeError

FILE_BYTES = 2 * 2**20
NESTING = 16
CLASSES = 1_000
STATIONS = 1_000
ACTIVITIES = 1_000
STREAMS = 1_000
PLACEMENTS = 1_000
PHASES = 50
TASKS = 10_000
EVENTS = 10_000
SERVERS = 10_000
SLOTS = 2_016
HORIZON = 10**9
EPISODES = 4 * 10**7
ENVIRONMENTS = 10**7
SWEEP_CELLS = 100_000
TABLE_BYTES = 2 * 2**30
DP_STATES = 40_000_000
LOG_ROWS = 20_000_000
LOG_BYTES = 8 * 2**30
WORKBOOK_BYTES = 2**29
WORKBOOK_CELLS = 3 * 10**7


def check_memory(what: str, size: float, advice: str) -> None:
    """Refuse a table of ``size`` bytes before it is allocated."""
    if size > TABLE_BYTES:
        raise TooLargeError(
            f"{what} would take {size / 2**30:,.1f} GiB; the limit is "
            f"{TABLE_BYTES / 2**30:g} GiB. {advice}"
        )
