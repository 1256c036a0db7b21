"""Sets, columns and a design become groupings. Plain data, and no I/O."""
