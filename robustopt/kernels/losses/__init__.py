"""One NamedTuple for each loss, holding the data `z[variable, case]`.

Regression data is (design, response). Scatter data is (1, x). Location data is x.
"""
