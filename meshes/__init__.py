"""Mesh builders and the mesh reader."""
