"""Copulas, and basket credit under one."""
