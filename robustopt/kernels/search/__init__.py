"""Searches over subsets and weights, and the frontier that both trees share."""
