"""The tables that the methods' papers print, and their reproduction for `entthresh reproduce`."""
