"""Where a job's samples and results lie."""
