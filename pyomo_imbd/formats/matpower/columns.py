"""The columns of MATPOWER's tables, by MATPOWER's names for them."""

from __future__ import annotations

_NAMES = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"
    " LAM_P LAM_Q MU_VMAX MU_VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"
    " PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF"
    " MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX"
    " PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT"
    " LOSS0 LOSS1 MU_PMIN MU_PMAX MU_QMINF MU_QMAXF MU_QMINT MU_QMAXT",
    "gencost": "MODEL STARTUP SHUTDOWN NCOST COST",
    "dclinecost": "MODEL STARTUP SHUTDOWN NCOST COST",
}
COLUMNS = {table: tuple(names.split()) for table, names in _NAMES.items()}
FEWEST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "dcline": 17, "gencost": 4, "dclinecost": 4}

REGULATED, REFERENCE, ISOLATED = 2, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2

# Version 1 lacks these columns, so its later ones stand further left.
_ADDED_IN_VERSION_2 = {"gen": COLUMNS["gen"][10:21], "branch": ("ANGMIN", "ANGMAX")}


def columns_of(table: str, version: int) -> tuple[str, ...]:
    absent = _ADDED_IN_VERSION_2.get(table, ()) if version == 1 else ()
    return tuple(name for name in COLUMNS[table] if name not in absent)


def _numbers(table: str, *runs: tuple[int, int]) -> dict[str, int]:
    columns = COLUMNS[table]
    order = [k for first, last in runs or [(1, len(columns))] for k in range(first, last + 1)]
    return {columns[k - 1]: k for k in order}


# What each idx_ function returns, in the order in which it does.
INDEXERS = {
    "idx_bus": {"PQ": 1, "PV": 2, "REF": REFERENCE, "NONE": ISOLATED, **_numbers("bus")},
    "idx_gen": _numbers("gen", (1, 10), (22, 25), (11, 21)),
    "idx_brch": _numbers("branch", (1, 11), (14, 19), (12, 13), (20, 21)),
    "idx_cost": {"PW_LINEAR": PIECEWISE, "POLYNOMIAL": POLYNOMIAL, **_numbers("gencost")},
    "idx_dcline": _numbers("dcline"),
}
