"""Trimmed regression with any convex loss, a penalty, bounds, weights and forced rows."""
