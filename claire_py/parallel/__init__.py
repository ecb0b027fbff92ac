"""Pencils, ghost layers, scatter plans and reductions. Nothing else imports mpi4py."""
