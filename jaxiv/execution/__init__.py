"""Running the core on tables: their samples, their absorbed effects, and replications on devices or Dask."""
