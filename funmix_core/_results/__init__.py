"""What the methods return, and its form in a file."""
