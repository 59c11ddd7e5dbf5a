"""Partitions of x[variable, case]. A label is a cluster from 0, or -1 for a trimmed case."""
