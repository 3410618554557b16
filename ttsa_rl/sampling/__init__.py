"""What the loop steps, and what a rule sees of it."""
