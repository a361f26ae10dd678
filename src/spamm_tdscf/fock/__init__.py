"""The terms of the Hamiltonian, one file or folder each, behind the interface in `term.py`."""
