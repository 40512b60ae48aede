"""A network by conductor: its rules, its wiring, and its elements as admittances."""
