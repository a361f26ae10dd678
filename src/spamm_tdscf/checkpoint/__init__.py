"""The stored formats of a run in progress."""
