"""What is asked: the controls, their own limits, and set-points judged by their load flow."""
