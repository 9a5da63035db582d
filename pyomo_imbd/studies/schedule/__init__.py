"""A schedule: every device's setting in every period, within a limit on operations."""

from pyomo_imbd.studies.schedule.study import schedule

__all__ = ["schedule"]
