"""The studies of section IV, which `paper_studies.py` runs."""
