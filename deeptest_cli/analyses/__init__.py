"""One job each: load a study, compute, check."""
