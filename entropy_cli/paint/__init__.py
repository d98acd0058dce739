"""The page of `tune --draw`: its server, and its own files in `static/`."""
