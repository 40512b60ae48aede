"""A load flow and its limits, in the caller's own elements and units."""
