"""Judging a reading against whatever else its file says, and trying others where it fails."""
