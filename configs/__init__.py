"""TOML presets, one a kind of data."""
