"""Which relabellings a design allows, and statistics on whole blocks of them."""
