"""The exciton Hamiltonian of several sites, from one calculation on the whole system."""
