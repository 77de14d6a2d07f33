"""Compiled programs: built once, and kept in memory and on the disk."""
