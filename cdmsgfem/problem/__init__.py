"""The description of a problem, and its discretisation."""
