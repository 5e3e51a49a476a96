"""Drivers who differ, and who choose when, where and whether to charge."""
