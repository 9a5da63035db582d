"""Settings over time, within a limit on operations. Nothing here knows what a period is."""
