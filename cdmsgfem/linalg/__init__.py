"""The Krylov solver, the test that ends it, and the preconditioner with that solver inside."""
