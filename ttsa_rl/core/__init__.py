"""The generic recursion. It knows nothing of reinforcement learning."""
