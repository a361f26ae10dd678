"""From the topology and the frames of a simulation to a quantum region among point charges."""
