"""Backends that search for a good subset and prove nothing."""
