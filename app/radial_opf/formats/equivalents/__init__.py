"""What other tools model and this service does not, built from the elements that it has. Shared by the readers."""
