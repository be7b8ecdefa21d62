"""The preconditioner on a finite element space, and the drop-in for UFL forms."""
