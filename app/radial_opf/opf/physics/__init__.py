"""What a network does: one interface in `model`, and the network models behind it."""
