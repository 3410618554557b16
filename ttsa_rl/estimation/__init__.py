"""Q and Γ from samples alone, and error bars from a single run."""
