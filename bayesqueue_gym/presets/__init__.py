"""The preset scenarios: one TOML file each, which users can copy."""

from pathlib import Path

PRESETS = {
    path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"), key=lambda p: p.stem)
}
