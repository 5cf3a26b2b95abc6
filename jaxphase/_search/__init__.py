"""The untuned search: its recipes, and the queue that hands out their attempts."""
