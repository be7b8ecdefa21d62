"""The iteration, and the test that ends it."""
