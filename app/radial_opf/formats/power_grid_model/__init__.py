"""power-grid-model's JSON input data. Its values are in SI units."""
