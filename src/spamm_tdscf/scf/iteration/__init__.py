"""The self-consistent field iteration, its steps and its safeguards.

Early cycles run in float32 at loose thresholds, which tighten as soon as the next residual would reach their
noise. Each stage starts with a fresh build, followed by increments. The energy of those is of second order
and their grid is coarse, so if they move the density far, one more fresh build comes before the end. The
energy and the Fock matrix are thus those of the last density, converged or not.

DIIS looks only for a small commutator, which misleads it mostly in metal compounds. While electrons swing
between orbitals, the `mixture` of lowest energy takes its place. When the residual stalls near the noise, the
thresholds tighten. Otherwise rotations give way to purification, and then DIIS to a `descent`, which needs no
gap but keeps up to 40 more matrices in float32. If that creeps along a level valley, DIIS takes over again.
"""
