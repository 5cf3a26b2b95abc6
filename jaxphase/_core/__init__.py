"""Pytrees, schedules, array helpers, and the machine and its files."""
