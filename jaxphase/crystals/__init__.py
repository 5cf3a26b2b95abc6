"""Solve crystal structures."""
