"""The update rules, one to a file. Begin with `td.py` or `actor_critic.py`."""
