"""Whether an answer can be trusted, from the data alone."""
