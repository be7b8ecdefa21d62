"""The driver, which hands a discretised problem to the preconditioner and the iteration."""
