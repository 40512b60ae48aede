"""Whole tap positions: a smooth first guess, then trials that an integer program proposes."""
