"""The papers' studies and the benchmarks. Run `python -m experiments --list`."""

import os

os.environ["ROBUSTOPT_COMPILE"] = "1"  # times are those of compiled code, however small the table
