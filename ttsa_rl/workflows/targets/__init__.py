"""What a rule ought to learn, and whether the theorems apply to it."""
