"""Networks, their weights and their recipes."""
