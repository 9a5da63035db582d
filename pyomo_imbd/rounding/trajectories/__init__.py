"""Trajectories of settings within a limit on operations, for schedules and for linked models."""
