"""Each rank holds a run of rows of every matrix. Here leaves travel between them, as plain arrays.

A `Team` gives each rank a run of the rows of every matrix, as fractions of its height (`basis/shares.py`).
A matrix knows its team, and each operation first brings its operands to the current one, so restarts,
guesses and whole matrices need no care above `matrix/`. One process is a team of one. A product receives
the right factor's leaves that its own reach, panel by panel, while the last panel is multiplied. Exchange
receives the density's leaves that its halo meets, and sends back sums; Coulomb receives near charges and
far multipoles. Messages are cut into pieces of at most 1 GiB.
"""
