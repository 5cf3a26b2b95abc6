"""What the data say: of their own noise before a solve, and of an answer after it."""
