"""What can be said of a root."""
