"""One reader for each format. Each gives a `Frame`, and leaves the columns' roles open."""
