"""Swagger UI and the reports in a real browser."""
