"""The exciton Hamiltonian of several sites, from one calculation on the whole system.

Each site's restricted states are found on copies of one operator and model. Then one local vector for each is
converged in a common subspace.
"""
