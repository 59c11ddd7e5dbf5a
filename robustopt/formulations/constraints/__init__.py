"""A user's constraints: read exactly, put into programs, refitted under, and confirmed."""
