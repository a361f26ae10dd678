"""One function for each command: it asks for its points, draws its figure and prints its tables."""

from benchmarks.suites import (
    distribution,
    kernels,
    paper,
    races,
    real,
    region,
    robustness,
    scaling,
    spectra,
    surroundings,
)

SUITES = {
    suite.__name__.replace("_", "-"): suite
    for suite in (
        *(races.peers, races.parallel, races.solvers, races.startup, races.first_run),
        *(kernels.exchange, kernels.exchange_work, kernels.product, kernels.decay, kernels.peak),
        *(robustness.poses, robustness.resume, robustness.tight, robustness.diffuse),
        *(scaling.scale, scaling.functionals, surroundings.environment, region.region),
        *(spectra.spectrum, distribution.ranks, distribution.traffic),
        *(real.release, real.published, real.cores),
        *(paper.figure1, paper.variational, paper.figure2, paper.figure3),
    )
}
