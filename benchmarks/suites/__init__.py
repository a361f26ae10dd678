"""One function for each command: it asks for its points, draws its figure and prints its tables."""

from benchmarks.suites import drawn, paper, races, real, scaling

SUITES = {
    suite.__name__: suite
    for suite in (
        *(
            real.jobs,
            real.pigments,
            scaling.stacks,
            scaling.scale,
            races.peers,
            scaling.spectrum,
            races.parallel,
            real.cores,
            drawn.accuracy,
            drawn.couplings,
        ),
        *(paper.figure1, paper.figure2, paper.figure3),
    )
}
