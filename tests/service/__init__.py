"""Tests of the running service, with real processes and servers."""
