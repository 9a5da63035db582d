"""Storage and ramps as linear rows over the units' outputs, and the choice of when to charge."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_imbd.common.highs import milp
from pyomo_imbd.engine import TOLERANCE, LinkRows
from pyomo_imbd.network.links import Breach, Links
from pyomo_imbd.nlp.arrays import Floats, Mask
from pyomo_imbd.nlp.problem import BOUND_EASING

# A storage unit's mode in a period. In the relaxation it may do either, or both at once.
CHARGING, EITHER, DISCHARGING = -1, 0, 1
# Each ramp's row fills in the KKT matrix between two periods. Of more than this many, each is left
# out until a change comes within this share of its limit.
_FEW_RAMPS, _RAMP_MARGIN = 5_000, 0.2
# Energy out of nothing is dearer than power, so that a shortfall shows where the power is needed.
_ENERGY_PRICE = 2.0
# The search for one unit's modes ends at this gap, or after this many nodes.
_MODE_SEARCH = {"mip_rel_gap": 1e-6, "node_limit": 500}


class LinkEquations:
    """With p a unit's output, c and d its charging and discharging, and e its energy:

        p[t] = d[t] - c[t]
        e[t] = e[t - 1] + hours[t] * (charge_efficiency * c[t] - d[t] / discharge_efficiency)
        c[t] / cmax[t] + d[t] / dmax[t] <= 1
        |p[t] - p[t - 1]| <= ramp[t]

    The variables are p, c, d and e, each ordered by period and then by unit. e is divided by the
    mean duration, so that every row is a power.
    """

    def __init__(self, links: Links) -> None:
        self._links, self.in_service = links, ~np.isnan(links.pmax)
        (periods, units), stores = links.pmax.shape, len(links.stores)
        self._mean_hours, hours = links.hours.mean(), links.hours[:, None]
        gain = hours * links.of_storage("charge_efficiency")
        drain = hours / links.of_storage("discharge_efficiency")
        self.is_lossy = (gain < drain).any(axis=0)
        span = links.emax.max(axis=0) - links.emin.min(axis=0)
        self._cmax = np.nan_to_num(np.minimum(-links.pmin[:, :stores], span / gain)).clip(0)
        self._dmax = np.nan_to_num(np.minimum(links.pmax[:, :stores], span / drain)).clip(0)
        self._has_both = (self._cmax > 0) & (self._dmax > 0) & self.is_lossy
        self._has_ramp = np.isfinite(links.ramps)

        one, step = (
            sparse.identity(periods * stores),
            sparse.identity(periods) - sparse.eye(periods, k=-1),
        )
        of_stores = sparse.kron(sparse.identity(periods), sparse.eye(stores, units))
        changes = sparse.kron(step.tocsr()[1:], sparse.identity(units), "csr")
        gained, drained = (_diagonal(each / self._mean_hours) for each in (gain, drain))
        shares = [
            _diagonal(1 / np.where(self._has_both, most, 1))[self._has_both.ravel()]
            for most in (self._cmax, self._dmax)
        ]
        blocks = [
            [of_stores, one, -one, None],
            [None, -gained, drained, sparse.kron(step, sparse.identity(stores))],
            [None, *shares, None],
            [changes[self._has_ramp.ravel()], None, None, None],
        ]
        self._matrix = sparse.bmat(blocks, "csc")
        self._matrix.eliminate_zeros()
        exists = np.r_[self.in_service.ravel(), np.ones(3 * periods * stores, bool)]
        self._existing = self._matrix[:, exists].tocoo()

    def rows(self, price: float, modes: Floats | float = EITHER) -> LinkRows:
        """Over the outputs of the units in service. `price` is that of a broken row."""
        links, ramps = self._links, self._links.ramps[self._has_ramp]
        zeros, ones = np.zeros(self._cmax.size), np.ones(self._has_both.sum())
        first = zeros.copy()
        first[: len(links.stores)] = links.of_storage("energy") / self._mean_hours
        most = self._cmax * (modes != DISCHARGING), self._dmax * (modes != CHARGING)
        margins = _RAMP_MARGIN * ramps if len(ramps) > _FEW_RAMPS else ramps + np.inf
        # The solvers widen each bound a little, which over long periods would show in the energy.
        low, high = (limit.ravel() / self._mean_hours for limit in (links.emin, links.emax))
        inset = np.minimum(BOUND_EASING * np.clip([low, high], 1, 50), (high - low) / 4)
        return LinkRows(
            self._existing,
            row_lower=np.r_[zeros, first, -np.inf * ones, -ramps],
            row_upper=np.r_[zeros, first, ones, ramps],
            lower=np.r_[zeros, zeros, low + inset[0]],
            upper=np.r_[np.ravel(most), high - inset[1]],
            prices=price * np.r_[zeros + 1, zeros + _ENERGY_PRICE, ones, np.ones(len(ramps))],
            margins=np.r_[zeros + np.inf, zeros + np.inf, np.inf * ones, margins],
        )

    def by_period(self, shared: Floats) -> Floats:
        """Periods by units, from a number for each unit in service."""
        table = np.full(self.in_service.shape, np.nan)
        table[self.in_service] = shared
        return table

    def shortfalls(self, excess: Floats) -> Iterator[Breach]:
        """From the rows' excess: for each unit and kind, its sum and its worst period."""
        links, size = self._links, self._cmax.size
        power, energy, shares, ramps = np.split(
            excess.clip(0), np.cumsum([size, size, self._has_both.sum()])
        )
        lacking = power.reshape(self._cmax.shape) * links.hours[:, None]
        lacking += energy.reshape(self._cmax.shape) * self._mean_hours
        lacking[self._has_both] += shares * (self._dmax * links.hours[:, None])[self._has_both]
        too_fast = np.zeros(self.in_service.shape)
        too_fast[1:][self._has_ramp] = ramps
        for limit, table in ("energy", lacking), ("ramp", too_fast):
            for column in np.flatnonzero((table > TOLERANCE).any(axis=0)).tolist():
                amount = links.base_mva * float(table[:, column].sum())
                yield Breach(limit, links.units[column], int(table[:, column].argmax()), amount)

    def best_modes(self, store: int, values: Floats, seconds: float | None) -> Floats | None:
        """One unit's modes, if its output is worth these `values` in each period.

        It is the mixed-integer programme of the unit's own rows, with a binary u for each period:
        c <= cmax (1 - u)  and  d <= dmax u.
        """
        from scipy.optimize import Bounds, LinearConstraint

        links, rows = self._links, self.rows(0.0)
        (periods, units), stores = self.in_service.shape, len(links.stores)
        own = np.arange(3 * periods) * stores + store
        matrix = self._matrix[
            :, np.r_[np.arange(periods) * units + store, periods * units + own]
        ].tocsr()
        used: Mask = matrix.getnnz(axis=1) > 0
        one, cmax, dmax = sparse.identity(periods), self._cmax[:, store], self._dmax[:, store]
        either = sparse.hstack(
            [
                sparse.kron([[0, 1, 0, 0], [0, 0, 1, 0]], one),
                sparse.vstack([_diagonal(cmax), _diagonal(-dmax)]),
            ]
        )
        padded = sparse.hstack([matrix[used], sparse.csr_matrix((used.sum(), periods))])
        low, high = (np.nan_to_num(limit[:, store]) for limit in (links.pmin, links.pmax))
        found = milp(
            np.r_[-np.nan_to_num(values) * links.hours, np.zeros(4 * periods)],
            constraints=[
                LinearConstraint(padded, rows.row_lower[used], rows.row_upper[used]),
                LinearConstraint(either, ub=np.r_[cmax, 0 * dmax]),
            ],
            integrality=np.repeat([0, 1], [4 * periods, periods]),
            bounds=Bounds(
                np.r_[low, rows.lower[own], 0 * low], np.r_[high, rows.upper[own], 0 * low + 1]
            ),
            options=_MODE_SEARCH | ({} if seconds is None else {"time_limit": max(seconds, 0.0)}),
        )
        return (
            None if found.x is None else np.where(found.x[-periods:] > 0.5, DISCHARGING, CHARGING)
        )


def _diagonal(table: Floats) -> Any:
    return sparse.diags(table.ravel(), shape=(table.size, table.size), format="csr")
