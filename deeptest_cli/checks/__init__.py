"""One warning each: a study and its result in, warnings out."""
