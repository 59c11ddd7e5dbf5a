"""Searches over the partitions of a clustering model, on behalf of the backends."""
