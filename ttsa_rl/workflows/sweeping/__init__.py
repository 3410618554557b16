"""`sweep`: contenders run as they are, over a grid of settings, and measured on the way."""
