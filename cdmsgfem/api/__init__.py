"""The public calls, which join problems, solvers, results and files."""
