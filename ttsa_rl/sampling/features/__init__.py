"""From an observation to the features φ."""
