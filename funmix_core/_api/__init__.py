"""Entry points: the public signatures and docstrings, and the course of each method."""
