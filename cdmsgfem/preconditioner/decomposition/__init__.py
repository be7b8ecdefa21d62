"""The partition, the overlap, the halo exchange and the partition of unity."""
