"""Where an environment comes from: a file, a table or gymnasium."""
