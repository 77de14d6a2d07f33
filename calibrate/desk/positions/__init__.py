"""From tables of positions and fixings to the contracts that are left on a day."""
