"""What is read from a solution: values, integrals, its budget and its flux."""
