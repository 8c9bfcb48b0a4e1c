"""Types, checks of single values, messages and optional imports, for every layer."""
