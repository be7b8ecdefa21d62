"""One reader per file format. Each runs on one rank, and returns a ``MeshFile``."""
