"""Flags that several commands share, each declared once. Nothing heavy is imported until a command runs."""
