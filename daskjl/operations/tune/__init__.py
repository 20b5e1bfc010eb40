"""Searching for the smallest k, and a seed, at which eps holds on one source."""
