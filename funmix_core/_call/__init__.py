"""The way in and out of a method: options, checks, the choice of backend, and labels."""
