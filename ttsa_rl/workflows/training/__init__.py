"""`train`: learning with a curve, a score and checkpoints."""
