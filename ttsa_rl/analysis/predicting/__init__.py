"""The mean and covariance of a run at each step, from its rule and without running it."""
