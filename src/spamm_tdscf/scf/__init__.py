"""The ground state."""
