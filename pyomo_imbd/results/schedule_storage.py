"""The check of a schedule's folder."""

from functools import partial

from pyomo_imbd.results import storage
from pyomo_imbd.results.manifest import SCHEDULE_TABLES

check_folder = partial(storage.check_folder, names=SCHEDULE_TABLES)
