"""Files through a network into an embedding file."""
