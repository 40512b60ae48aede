"""The balanced radial model, in the paper's variables."""
