"""Measured records: the text files that spreadsheets and loggers save, as times and values."""
