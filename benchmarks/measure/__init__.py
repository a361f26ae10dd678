"""One function for each kind of point: parameters in, plain data out."""
