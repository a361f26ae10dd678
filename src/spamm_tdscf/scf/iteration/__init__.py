"""The self-consistent field iteration, its steps and its safeguards."""
