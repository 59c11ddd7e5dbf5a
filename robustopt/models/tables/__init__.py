"""From data frames, factors and formulas to columns of numbers."""
