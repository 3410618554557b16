"""The loop and its parts: what runs, compiled, once for each sample."""
