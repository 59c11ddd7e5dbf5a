"""The ways to a MILP solver: HiGHS, SCIP, and any other that Pyomo knows."""
