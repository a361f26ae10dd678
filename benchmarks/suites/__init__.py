"""One function for each command: it asks for its points, draws its figure and prints its tables."""

from benchmarks.suites import kernels, paper, races, region, robustness, scaling, spectra, surroundings

SUITES = {
    suite.__name__.replace("_", "-"): suite
    for suite in (
        *(races.peers, races.parallel, races.solvers, races.startup),
        *(kernels.exchange, kernels.exchange_work, kernels.product, kernels.decay, kernels.peak),
        *(robustness.poses, robustness.resume, robustness.tight, robustness.diffuse),
        *(scaling.scale, scaling.functionals, surroundings.environment, region.region),
        spectra.spectrum,
        *(paper.figure1, paper.variational, paper.figure2, paper.figure3),
    )
}
