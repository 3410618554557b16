"""Replicas against the theory, giving a verdict."""
