"""Each rank holds a run of rows of every matrix. Here leaves travel between them, as plain arrays."""
