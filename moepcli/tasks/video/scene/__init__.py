"""What every model of a clip shares: its sample, its basis and its outputs."""
