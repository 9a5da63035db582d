"""The controls table, which adds, changes, locks, unlocks and gangs devices.

Users keep these files, so a column or spelling that is accepted once is accepted for good.
"""

from pyomo_imbd.formats.controls.reading import apply_controls
from pyomo_imbd.formats.controls.writing import controls_csv, controls_table

__all__ = ["apply_controls", "controls_csv", "controls_table"]
