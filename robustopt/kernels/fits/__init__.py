"""The fits of one subset that have no closed form."""
