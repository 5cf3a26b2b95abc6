"""Pytrees, array helpers and messages, which know nothing of phase retrieval."""
