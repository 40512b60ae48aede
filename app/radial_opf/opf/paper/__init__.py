"""The paper's conditions, R-OPF and AR-OPF, for the tree model alone."""
