"""The sections of each RAW revision, and the fields of their lines as far as they are used."""

from __future__ import annotations

REVISIONS = range(29, 37)
MAX_BLOCKS = 8

_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
_RATINGS = "RATEA RATEB RATEC " + " ".join(f"RATE{k}" for k in range(4, 13))
_BLOCKS = " ".join(f"N{k} B{k}" for k in range(1, MAX_BLOCKS + 1))
_BLOCKS_WITH_STATUS = " ".join(f"S{k} N{k} B{k}" for k in range(1, MAX_BLOCKS + 1))
_MACHINE = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_FACTS = "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX"
_CONVERTER = "IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN STP IC"
_SHUNT = "I ID MODSW ADJM STAT VSWHI VSWLO SWREM NREG RMPCT RMIDNT BINIT"
_MOTOR = "I ID STAT SCODE DCODE AREA ZONE OWNER"
_CONTROL = "RMA RMI VMA VMI NTP TAB CR CX"

# For each kind of line, its fields from a revision on.
_DUMMIES = " ".join(f"DUM{k}" for k in range(1, 10))
_FIELDS = {
    "header": {29: "IC SBASE REV XFRRAT NXFRAT BASFRQ"},
    "bus": {
        29: "I NAME BASKV IDE GL BL AREA ZONE VM VA OWNER",
        31: "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO EVHI EVLO",
    },
    "load": {
        29: "I ID STAT AREA ZONE PL QL IP IQ YP YQ",
        34: "I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF",
    },
    "fixed shunt": {31: "I ID STAT GL BL"},
    "generator": {
        29: f"I ID PG QG QT QB VS IREG {_MACHINE}",
        31: f"I ID PG QG QT QB VS IREG {_MACHINE} {_OWNERS} WMOD WPF",
        35: f"I ID PG QG QT QB VS IREG NREG {_MACHINE} BASLOD {_OWNERS} WMOD WPF",
        36: f"I ID PG QG QT QB VS IREG NREG {_MACHINE} BASLOD {_OWNERS} WMOD WPF DROOP",
    },
    "voltage droop": {36: "NAME STAT"},
    "rating set": {36: f"NAME DESCRIPTION {_RATINGS}"},
    "branch": {
        29: "I J CKT R X B RATEA RATEB RATEC GI BI GJ BJ STAT",
        34: f"I J CKT R X B NAME {_RATINGS} GI BI GJ BJ STAT",
        36: f"I J CKT R X B NAME {_RATINGS} GI BI GJ BJ STAT BP MET",
    },
    "switching device": {
        34: f"I J CKT X {_RATINGS} STAT NSTAT MET STYPE NAME",
        36: "I J CKT X RSETNAM STAT NSTAT MET STYPE NAME",
    },
    "transformer": {
        29: "I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT",
        34: f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS} VECGRP ZCOD",
    },
    "impedance": {29: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {
        29: f"WINDV NOMV ANG RATEA RATEB RATEC COD CONT {_CONTROL}",
        34: f"WINDV NOMV ANG {_RATINGS} COD CONT {_CONTROL}",
        35: f"WINDV NOMV ANG {_RATINGS} COD CONT NODE {_CONTROL}",
    },
    "two-terminal DC": {29: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP"},
    "converter": {29: f"{_CONVERTER} IF IT ID XCAP", 35: f"{_CONVERTER} ND IF IT ID XCAP"},
    "VSC DC": {29: "NAME MDC RDC"},
    "VSC converter": {
        29: "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ REMOT"
    },
    "impedance correction": {
        29: "I " + " ".join(f"T{k} F{k}" for k in range(1, 100)),
        34: "I " + " ".join(f"T{k} F{k} IMF{k}" for k in range(1, 100)),
    },
    "multi-terminal DC": {29: "NAME NCONV NDCBS NDCLN MDC VCONV VCMOD VCONVN"},
    "multi-terminal converter": {29: "IB N ANGMX ANGMN RC XC EBAS TR TAP TPMX TPMN TSTP SETVL"},
    "multi-section line": {29: f"I J ID {_DUMMIES}", 31: f"I J ID MET {_DUMMIES}"},
    "FACTS": {
        29: f"{_FACTS} OWNER SET1 SET2",
        30: f"{_FACTS} RMPCT OWNER SET1 SET2 VSREF REMOT",
    },
    "switched shunt": {
        29: f"I MODSW VSWHI VSWLO SWREM RMIDNT BINIT {_BLOCKS}",
        30: f"I MODSW VSWHI VSWLO SWREM RMPCT RMIDNT BINIT {_BLOCKS}",
        32: f"I MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT {_BLOCKS}",
        35: f"{_SHUNT} {_BLOCKS_WITH_STATUS}",
        36: f"{_SHUNT} NAME {_BLOCKS_WITH_STATUS}",
    },
    "GNE": {32: "NAME MODEL NTERM"},
    "GNE status": {32: "STAT"},
    "induction machine": {
        33: f"{_MOTOR} TCODE BCODE MBASE RATEKV PCODE PSET",
        36: f"{_MOTOR} NAME TCODE BCODE MBASE RATEKV PCODE PSET",
    },
    "interface": {36: "NAME"},
    "substation": {34: "IS NAME"},
    "node": {34: "NI NAME I STAT VM VA"},
    "node switch": {34: "NI NJ CKT NAME TYPE STAT"},
    "terminal": {34: "I NI KIND KEY1 KEY2 KEY3"},
}


def field_names(kind: str, revision: int) -> str:
    known = [names for since, names in _FIELDS.get(kind, {}).items() if since <= revision]
    return known[-1] if known else ""


def section_order(revision: int) -> list[str]:
    sections = (
        ("bus", True),
        ("load", True),
        ("fixed shunt", revision >= 31),
        ("voltage droop", revision >= 36),
        ("generator", True),
        ("rating set", revision >= 36),
        ("branch", True),
        ("switching device", revision >= 34),
        ("transformer", True),
        ("area", True),
        ("two-terminal DC", True),
        ("VSC DC", True),
        ("switched shunt", revision < 31),
        ("impedance correction", True),
        ("multi-terminal DC", True),
        ("multi-section line", True),
        ("zone", True),
        ("inter-area transfer", True),
        ("owner", True),
        ("FACTS", True),
        ("switched shunt", revision >= 31),
        ("GNE", revision >= 32),
        ("induction machine", revision >= 33),
        ("load type", revision >= 36),
        ("interface", revision >= 36),
        ("interface element", revision >= 36),
        ("substation", revision >= 34),
    )
    return [name for name, present in sections if present]
