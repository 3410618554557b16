"""A rule's fixed point, Q and Γ on a table, and confidence intervals from a run's counts."""
