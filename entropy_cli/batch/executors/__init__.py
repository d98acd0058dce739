"""Ways to run jobs: in this process, on this machine's cores, or on a cluster."""
