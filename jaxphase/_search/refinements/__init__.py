"""What takes the best run of an attempt to the bottom of its basin."""
