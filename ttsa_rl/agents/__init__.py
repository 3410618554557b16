"""Reinforcement-learning algorithms, one a file, and the base class they share."""
