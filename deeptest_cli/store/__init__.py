"""Our own files: embeddings, the cache, atomic writes."""
