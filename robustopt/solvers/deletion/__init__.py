"""Bounds on what deleting a few rows takes off an inner product of residuals."""
