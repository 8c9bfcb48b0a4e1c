"""From a path to an `Image` or a `Library`: open the format, then settle bands and scale."""
