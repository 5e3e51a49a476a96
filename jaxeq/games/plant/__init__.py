"""Batteries and generators, and where their Newton system meets the others."""
