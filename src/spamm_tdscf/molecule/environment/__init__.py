"""What surrounds a molecule, as the user gives it: point charges and their files, and solvents."""
