"""Which method to start with, and when to strengthen it."""
