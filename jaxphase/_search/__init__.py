"""Restarts, the untuned search, and the verdict on what they find."""
