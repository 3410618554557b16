"""What is kept on disk: the container, the records in it, and their keys."""
