"""The built-in rounding strategies."""

from pyomo_imbd.homotopy.relaxation import Relaxation, Rounding
from pyomo_imbd.rounding.guided import guided
from pyomo_imbd.rounding.sensitivity import sensitivity

STRATEGIES: dict[str, Rounding] = {
    "guided": guided,
    "sensitivity": sensitivity,
    "nearest": Relaxation.nearest,
}
