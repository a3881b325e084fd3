"""The output folder: publishing, locks, freshness and the summary."""
