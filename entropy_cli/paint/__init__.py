"""The page of `tune --draw`: its server, the user's strokes, and the outlines that follow them."""
