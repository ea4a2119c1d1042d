"""The preset scenarios: one TOML file each, which users can copy, and a family of longer lines."""

from bayesqueue_gym.model.preset_files import ENV_IDS, PRESETS
from bayesqueue_gym.presets.lines import reentrant_line

__all__ = ["ENV_IDS", "LEARNER_OPTIONS", "PRESETS", "learner_options", "reentrant_line"]

LEARNER_OPTIONS = {
    "observation": "features",
    "reward": "regret",
    "reward_scale": "auto",
    "on_empty": "next",
    "horizon": "short",
}
"""The defaults of those ids, under which a stock learner learns."""
_WITHOUT_CLAIRVOYANT = ("five-by-five", "hospital", "reentrant", "service-desk", "weekday")


def learner_options(env_id: str) -> dict[str, str]:
    """Some presets have no clairvoyant, and so no regret to pay."""
    has_regret = ENV_IDS[env_id] not in _WITHOUT_CLAIRVOYANT
    return LEARNER_OPTIONS | ({} if has_regret else {"reward": "expected"})
