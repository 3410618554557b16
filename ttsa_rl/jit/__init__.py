"""Turns plain Python rules into machine code. Every use of numba's extension API is here."""
