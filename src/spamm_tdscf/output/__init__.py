"""Tables, JSON, plots and cubes."""
