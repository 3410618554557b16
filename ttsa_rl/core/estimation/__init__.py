"""Q and Γ from samples alone, and confidence intervals from a single run."""
