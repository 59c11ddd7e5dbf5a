"""Arithmetic that knows no criterion: linear algebra, order statistics and scratch memory."""
