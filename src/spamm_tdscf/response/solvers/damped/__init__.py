"""The response to an oscillating field, at any frequency, without the roots."""
