"""What `run.py` does around asv: choose cases, run them, and judge or present the results."""
