"""Accurate refits, rank and exact fits, on arrays that hold one variable to a row."""
