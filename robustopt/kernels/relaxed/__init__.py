"""Descent over the capped simplex: one driver, and a target for each built-in criterion."""
