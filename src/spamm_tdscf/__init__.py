"""Linear-scaling TDHF and TDDFT excitation energies."""
