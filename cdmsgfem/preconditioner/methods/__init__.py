"""The preconditioners, each behind the same small interface."""
