"""One module for each job kind: its request, its calls into the mathematics, and its result."""
