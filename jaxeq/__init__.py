"""Equilibria of coupled road networks and power feeders."""
