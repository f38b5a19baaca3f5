"""Hawkes processes."""
