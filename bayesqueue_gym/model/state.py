"""What a user's own rule needs to read the state. The records are defined in ``engine.state``."""

from bayesqueue_gym.engine.state import (
    Blocks,
    Classes,
    State,
    activity_count,
    class_count,
    is_ready,
    lane_count,
    queued,
)

__all__ = [
    "Blocks",
    "Classes",
    "State",
    "activity_count",
    "class_count",
    "is_ready",
    "lane_count",
    "queued",
]
