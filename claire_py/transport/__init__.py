"""Moving things along flows and maps: semi-Lagrangian solves, map chains, resampling."""
