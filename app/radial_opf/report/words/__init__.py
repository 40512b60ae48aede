"""What a result says, in plain words. It needs only the result, so the page and the terminal share it."""
