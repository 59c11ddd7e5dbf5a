"""Numba functions over plain arrays. Nothing here imports the rest of robustopt.

Data arrives with one variable per array row, `z[variable, case]`, so that loops over cases
vectorise.
"""
