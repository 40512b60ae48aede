"""The parts of the page below the verdict."""
