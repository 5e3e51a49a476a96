"""Hosting capacity: how much of an override a case can take, and what stops it."""
