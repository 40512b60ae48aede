"""Inline SVG: charts, and the network as a tree."""
