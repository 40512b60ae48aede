"""Run one job from Python, in this process or on a running service."""
