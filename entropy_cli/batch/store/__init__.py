"""Where results are kept: rows, names, staging, tables, and the one place that commits them."""
