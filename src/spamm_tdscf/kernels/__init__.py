"""All compiled code. Plain arrays in and out."""
