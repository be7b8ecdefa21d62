"""The number that a run is for: its value, the error that the mesh makes in it, its gradient."""
