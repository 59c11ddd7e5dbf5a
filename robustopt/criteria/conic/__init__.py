"""A criterion that is declared in CVXPY, as a cone program with a dual bound."""
