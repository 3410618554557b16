"""The ways to choose an action."""
