"""What is read from a solution: values, integrals, its mass balance and its flux."""
