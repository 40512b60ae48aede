"""Optimal power flow for radial distribution networks."""
