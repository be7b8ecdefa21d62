"""What every layer needs of the machine: MPI, memory, threads, time, and DOLFINx's version."""
