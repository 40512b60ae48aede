"""MATPOWER case files. They are MATLAB programs, so a small interpreter follows their arithmetic."""
