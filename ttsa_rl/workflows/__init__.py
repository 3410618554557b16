"""The verbs: `train`, `sweep`, `verify`, `compare`, `check_algorithm`, `load` and `resume`."""
