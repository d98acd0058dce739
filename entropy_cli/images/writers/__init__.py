"""One module per back end, each with `write(file, name, layout, pages)`."""
