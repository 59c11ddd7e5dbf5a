"""The search that writes a certificate. It closes a node only by the rules of `checker/`.

It works in floats, and keeps a margin for their rounding. A fault here cannot give a false proof,
only one that the checker rejects.
"""
