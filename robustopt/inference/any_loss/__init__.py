"""Flags and refits for a regression with options, or with a loss other than LTS's or LTA's."""
