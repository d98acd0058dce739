"""Ways to run jobs: in the command's process, in worker processes, or on a Dask cluster."""
