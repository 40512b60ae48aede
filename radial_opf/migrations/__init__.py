"""Alembic's revisions, for Postgres and SQLite."""
