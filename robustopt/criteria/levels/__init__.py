"""Regressions with absorbed factors, and the shortcut to them for a model with dummies."""
