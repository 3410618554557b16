"""Whether a rule is right."""
