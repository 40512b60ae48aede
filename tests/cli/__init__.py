"""`radial-opf solve`, the Python call, and the worked examples."""
