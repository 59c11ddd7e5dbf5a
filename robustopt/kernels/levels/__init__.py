"""Regression with an effect for each level of a factor. At fixed slopes the levels separate."""
