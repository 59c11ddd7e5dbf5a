"""Backends that prove a bound."""
