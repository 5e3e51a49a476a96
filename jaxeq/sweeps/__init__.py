"""Many scenarios: in batches on this machine's cores or devices, into a folder, or on a cluster."""
