"""Distributed arrays: pencils, ghost layers, scatter plans, the FFT, filters and pyramids."""
