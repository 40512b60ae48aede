"""Affine expressions, and the cone program that Clarabel solves."""
