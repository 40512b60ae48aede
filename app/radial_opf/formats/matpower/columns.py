"""The names of the columns of MATPOWER's matrices, and what its idx_ functions return."""

COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX "
    "PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX "
    "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX MU_QMIN",
    "gencost": "MODEL STARTUP SHUTDOWN NCOST COST",
    "dcline": "F_BUS T_BUS BR_STATUS",
}
PQ, PV, REF, NONE = 1, 2, 3, 4
PW_LINEAR, POLYNOMIAL = 1, 2

_BUS, _BRANCH, _GEN, _COST = (COLUMNS[name].split() for name in ("bus", "branch", "gen", "gencost"))
NAMED_NUMBERS = {"PQ": PQ, "PV": PV, "REF": REF, "NONE": NONE, "PW_LINEAR": PW_LINEAR, "POLYNOMIAL": POLYNOMIAL}
NAMED_NUMBERS |= {name: i for names in (_BUS, _BRANCH, _GEN, _COST) for i, name in enumerate(names, start=1)}

# Columns that came with version 2 of the format are returned last, and so not in the order of the matrix.
INDEX_FUNCTIONS = {
    "idx_bus": ["PQ", "PV", "REF", "NONE", *_BUS],
    "idx_brch": [*_BRANCH[:11], *_BRANCH[13:19], *_BRANCH[11:13], *_BRANCH[19:]],
    "idx_gen": [*_GEN[:10], *_GEN[21:], *_GEN[10:21]],
    "idx_cost": ["PW_LINEAR", "POLYNOMIAL", *_COST],
}
