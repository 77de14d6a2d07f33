"""From a record's cells to its contract, its time and its prices."""
