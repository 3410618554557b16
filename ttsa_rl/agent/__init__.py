"""The base class of every algorithm, with its settings and presets."""
