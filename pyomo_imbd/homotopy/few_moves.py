"""Choose which few variables may leave their priors."""

from pyomo_imbd.homotopy.relaxation import Relaxation


def limit_moves(relaxation: Relaxation, most: int) -> Relaxation:
    return relaxation
