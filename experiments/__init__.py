"""The papers' studies and the benchmarks. Run `python -m experiments --list`."""
