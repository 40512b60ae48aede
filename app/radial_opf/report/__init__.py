"""A result for people: its verdict in words, an HTML page, and CSV tables."""
