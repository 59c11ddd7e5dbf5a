"""The searches of the backend `highs`: over programs of a formulation, and over cuts."""
