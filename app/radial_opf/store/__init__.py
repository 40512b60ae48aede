"""The database: its tables, API keys and stored networks."""
