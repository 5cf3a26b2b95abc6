"""Linear maps from a signal to its complex measurements."""
