"""MDPs from the files that people write: lists of transitions, and arrays."""
