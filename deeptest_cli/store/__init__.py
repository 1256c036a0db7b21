"""Embedding files, foreign feature files and tables."""
