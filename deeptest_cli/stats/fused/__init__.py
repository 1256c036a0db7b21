"""The default test, which joins several statistics into one exact p-value."""
