"""A finite MDP as a table, and its exact values. It knows nothing of gymnasium."""
