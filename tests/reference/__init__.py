"""Answers to test against. Nothing here shares numerical code with the package: it reads only a `Case`."""
