"""gridahead's plugins for Hydra, which finds them only in this package.

Hydra imports each module here at every start, so they import what is heavy only when they are used.
"""
