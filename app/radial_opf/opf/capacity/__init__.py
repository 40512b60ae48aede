"""How much more a network can take: hosting capacity, envelopes, worst cases and fairness."""
