"""The names of the scenarios that come with the package, as files in the folder ``presets``."""

from pathlib import Path

_FOLDER = Path(__file__).parent.parent / "presets"
PRESETS = {path.stem: path for path in sorted(_FOLDER.glob("*.toml"), key=lambda p: p.stem)}

ENV_IDS = {f"BayesQueue-{name.title().replace('-', '')}-v0": name for name in PRESETS}
"""Each preset's environment id, such as ``BayesQueue-PaperFast-v0``."""
