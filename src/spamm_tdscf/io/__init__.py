"""Files in and out: geometries, reports, checkpoints, plots and cubes."""
