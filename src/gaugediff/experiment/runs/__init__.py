"""The work of a job on disk: its directory, cache, samples, logs and report."""
