"""The learned channel. All that shapes its values is part of the format of models of version 1, and must not change."""
