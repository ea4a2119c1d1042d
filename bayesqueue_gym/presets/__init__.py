"""The preset scenarios: one TOML file each, which users can copy."""

from pathlib import Path

PRESETS = {
    path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"), key=lambda p: p.stem)
}

ENV_IDS = {f"BayesQueue-{name.title().replace('-', '')}-v0": name for name in PRESETS}
"""Each preset's environment id, such as ``BayesQueue-PaperFast-v0``."""

LEARNER_OPTIONS = {
    "observation": "features",
    "reward": "regret",
    "reward_scale": "auto",
    "on_empty": "next",
    "horizon": "short",
}
"""The defaults of those ids, under which a stock learner learns."""


def learner_options(env_id: str) -> dict[str, str]:
    """Some presets have no clairvoyant, and so no regret to pay."""
    has_regret = ENV_IDS[env_id] not in ("reentrant", "service-desk", "weekday")
    return LEARNER_OPTIONS | ({} if has_regret else {"reward": "expected"})
