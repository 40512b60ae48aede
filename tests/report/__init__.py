"""The report and its tables."""
