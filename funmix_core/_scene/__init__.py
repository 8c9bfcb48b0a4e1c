"""Passes over an image in blocks, wherever it is stored."""
